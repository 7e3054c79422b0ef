"""The one verdict that the page, the terminal, the JSON and the exit status give."""

from dataclasses import dataclass
from typing import Literal

from ..repeats.judgement import Judgement, judge
from .baseline import Comparison
from .contents import Contents
from .findings import merged
from .limits import Limits


@dataclass(frozen=True)
class Verdict:
    status: Literal["passed", "failed", "no_limits"]
    headline: str
    failures: list[str]  # causes before their effects
    caveats: list[str]  # these fail nothing
    repetitions: Judgement
    channels: list[str]  # those that changed on their own since the baseline

    @property
    def grade(self) -> Literal["bad", "doubtful", "good", "plain"]:
        """How the verdict is shown. Only a pass that nothing calls into question is good."""
        if self.failures or self.repetitions.outcome == "disproved":
            return "bad"
        if self.caveats or self.repetitions.raises_doubt:
            return "doubtful"
        return "good" if self.status == "passed" else "plain"

    def has_named(self, warning: str) -> bool:
        """Whether a warning of `recon` is about a channel that the failures name already."""
        return any(warning.startswith(f"{channel} has ") for channel in self.channels)


def verdict_on(contents: Contents, limits: Limits, comparison: Comparison | None) -> Verdict:
    repetitions = judge(contents.repeats, contents.faint_repeats)
    is_disproved = repetitions.outcome == "disproved"
    if not (limits.are_set or comparison):
        headline = "The SNR shown cannot be trusted." if is_disproved else "No limits are set."
        return Verdict("no_limits", headline, [], contents.notes, repetitions, [])

    # A wrong map puts every other figure in doubt, so it comes first.
    failures = [repetitions.text] if is_disproved else []
    failures += comparison.failures if comparison else []
    failures += merged(limits.findings(contents.frames))
    caveats = (comparison.notes if comparison else []) + contents.notes
    channels = comparison.blamed_channels if comparison else []
    if failures:
        return Verdict(
            "failed", "The scan fails the limits.", failures, caveats, repetitions, channels
        )
    return Verdict("passed", "The scan is within the limits.", [], caveats, repetitions, [])
