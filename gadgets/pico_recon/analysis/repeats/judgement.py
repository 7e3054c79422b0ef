"""Whether the repetitions confirm the noise maps or disprove them, in a word and in a sentence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .check import RepeatFigures

# The factor, either way, by which a sound map may miss. A noise scan of one readout with 256
# samples gives the level within 10% (three standard errors). The check's own bias is under 5%.
TOLERANCE = 1.1
STANDARD_ERRORS = 2  # by which a ratio must lie beyond the tolerance to disprove a map

Outcome = Literal["confirmed", "disproved", "motion", "inconclusive", "not_checked"]


@dataclass(frozen=True)
class Judgement:
    outcome: Outcome
    text: str
    measured_over_claimed: float | None = None  # the figure that `text` gives
    tolerance: float = TOLERANCE

    @property
    def raises_doubt(self) -> bool:
        return self.outcome not in ("confirmed", "not_checked")


def outcome_of(figures: RepeatFigures) -> Outcome:
    ratio = figures.measured_over_claimed
    # Motion can only add to the spread, so it never excuses a ratio that is too low.
    if figures.motion_may_add and ratio > TOLERANCE:
        return "motion"
    return _outcome(ratio, figures.standard_error)


def judge(sets: Sequence[RepeatFigures], faint_sets: int) -> Judgement:
    """`faint_sets` were repeated too, but have no figures.

    One set can disprove the maps. So can all together, where each alone has too few voxels.
    """
    if not sets:
        why = "too few voxels are bright enough" if faint_sets else "no frame with maps is repeated"
        return Judgement("not_checked", f"the maps cannot be checked against repetitions: {why}")
    moved = [s for s in sets if outcome_of(s) == "motion"]
    still = [s for s in sets if outcome_of(s) != "motion"]
    disproved = [s for s in still if outcome_of(s) == "disproved"]
    if disproved:
        worst = max(disproved, key=lambda s: _distance(s.measured_over_claimed))
        where = f"in {worst.name} " if len(sets) > 1 else ""
        if len(disproved) > 1:
            where = f"in {worst.name}, the worst of {len(disproved)} such sets of frames, "
        return _in_words("disproved", worst.measured_over_claimed, worst.standard_error, where)
    if still:
        ratio, error = _pooled(still)
        outcome = _outcome(ratio, error)
        if outcome == "disproved" or not moved:
            where = f"over {len(still)} sets of frames " if len(still) > 1 else ""
            rest = f". Sets of frames that are too faint to check: {faint_sets}"
            return _in_words(outcome, ratio, error, where, rest if faint_sets else "")
    worst = max(moved, key=lambda s: s.measured_over_claimed)
    where = f"in {worst.name} " if len(sets) > 1 else ""
    rest = f". That is so in {len(moved)} of {len(sets)} sets of frames" if len(sets) > 1 else ""
    return _in_words("motion", worst.measured_over_claimed, worst.standard_error, where, rest)


def _outcome(ratio: float, error: float) -> Outcome:
    allowed = math.log(TOLERANCE)
    chance = STANDARD_ERRORS * error / ratio if ratio > 0 else 0.0
    if _distance(ratio) > allowed + chance:
        return "disproved"
    return "confirmed" if max(_distance(ratio), chance) <= allowed else "inconclusive"


def _distance(ratio: float) -> float:
    """From 1, such that a half is as far as 2."""
    return abs(math.log(ratio)) if ratio > 0 else math.inf


def _pooled(sets: Sequence[RepeatFigures]) -> tuple[float, float]:
    """The geometric mean of the ratios, each weighted by its precision, and its standard error."""
    ratios = [s.measured_over_claimed for s in sets]
    weights = [(s.measured_over_claimed / s.standard_error) ** 2 for s in sets]
    total = sum(weights)
    ratio = math.exp(sum(w * math.log(r) for w, r in zip(weights, ratios, strict=True)) / total)
    return ratio, ratio / math.sqrt(total)


def _in_words(
    outcome: Outcome, ratio: float, error: float, where: str, rest: str = ""
) -> Judgement:
    finding = (
        f"{where}their noise is {ratio:.2f} ± {STANDARD_ERRORS * error:.2f} times what the maps "
        f"claim, and the tolerance is {TOLERANCE - 1:.0%}"
    )
    if outcome == "confirmed":
        text = f"the repetitions confirm the noise maps: {finding}"
    elif outcome == "inconclusive":
        text = f"the repetitions neither confirm nor disprove the noise maps: {finding}"
    elif outcome == "motion":
        text = (
            f"the repetitions cannot confirm the noise maps, since the object moved: {finding}. "
            "Motion may explain the excess"
        )
    elif ratio > 1:
        text = (
            f"the repetitions disprove the noise maps: {finding}. Unless the object itself "
            f"changed, the true SNR is {1 / ratio:.2f} times that shown; check the noise scan"
        )
    else:
        text = (
            f"the repetitions disprove the noise maps: {finding}. Unless the frames share data, "
            "the true SNR is higher than shown; check the noise scan"
        )
    return Judgement(outcome, text + rest, ratio)
