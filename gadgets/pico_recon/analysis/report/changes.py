"""One figure against its baseline, and what the changes of all channels say together."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from .findings import FEWEST_MERGED, Finding

FIGURES = {"snr": "median SNR", "g": "95th percentile of g", "noise": "noise level"}


@dataclass(frozen=True)
class Change:
    name: str  # of a frame or a channel
    figure: str  # a key of FIGURES
    baseline: float
    value: float
    percent: float | None  # None from a baseline of 0
    limit: float  # per cent, in the direction of the change
    failed: bool

    @classmethod
    def of(cls, name: str, figure: str, baseline: float, value: float, limit: float) -> "Change":
        percent = 100 * (value / baseline - 1) if baseline else None
        # The comparison is negated so that NaN fails it.
        failed = value != 0 if percent is None else not abs(percent) <= limit
        return cls(name, figure, baseline, value, percent, limit, failed)

    @property
    def factor(self) -> float:
        return math.inf if self.percent is None else 1 + self.percent / 100

    @property
    def severity(self) -> float:
        """A half is as severe as a double."""
        return abs(math.log(self.factor)) if self.factor > 0 else math.inf

    @property
    def amount(self) -> str:
        return "from 0" if self.percent is None else f"by {self.percent:+.1f}%"

    def finding(self) -> Finding:
        by = "" if self.percent is None else f" {self.amount},"
        text = (
            f"the {FIGURES[self.figure]} changed{by} from {self.baseline:.4g} to "
            f"{self.value:.4g}; the limit is {self.limit:g}%"
        )
        direction = "up" if self.value > self.baseline else "down"
        return Finding(self.name, text, f"{self.figure} {direction}", self.severity)


def split_channels(changes: Sequence[Change]) -> tuple[list[Change], list[Change]]:
    """The failed channels that changed on their own, worst first; and those that went with most.

    A change that most channels share is the fault of none of them.
    """
    failed = sorted((c for c in changes if c.failed), key=lambda c: c.severity, reverse=True)
    if not failed:
        return [], []
    usual = statistics.median_low(change.factor for change in changes)
    together = [c for c in failed if abs(c.factor - usual) <= usual * c.limit / 100]
    most_changed = len(failed) > len(changes) / 2
    if not most_changed or len(together) < FEWEST_MERGED:
        return failed, []
    return [change for change in failed if change not in together], together


def channel_sentences(alone: Sequence[Change], together: Sequence[Change], total: int) -> list[str]:
    """Each channel that changed on its own is named."""
    if len(alone) < FEWEST_MERGED:
        sentences = [f"{change.name}: {change.finding().text}" for change in alone]
    else:
        each = ", ".join(f"in {change.name} {change.amount}" for change in alone)
        sentences = [
            f"{len(alone)} channels: the noise level changed {each}; "
            f"the limit is {alone[0].limit:g}%"
        ]
    if together:
        usual = sorted(together, key=lambda change: change.factor)[len(together) // 2]
        sentences.append(
            f"{len(together)} of {total} channels: the noise level changed alike, typically "
            f"{usual.amount}; the limit is {usual.limit:g}%. Look for a cause that they share, "
            "such as the gain, the bandwidth, the load or the noise scan"
        )
    return sentences
