"""Which trials are rejected, how the lattices rank, and what to use."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from .patterns import Pattern
from .study import NOT_UNFOLDED, Trial, WorstG

_LARGE_ERROR = 0.1  # the images of clean scans have errors of 0.02 to 0.08


@dataclass(frozen=True)
class Limits:
    snr_floor: float | None = None  # for the median
    error_ceiling: float | None = None

    @property
    def are_set(self) -> bool:
        return self.snr_floor is not None or self.error_ceiling is not None

    def __str__(self) -> str:
        limits = [] if self.snr_floor is None else [f"a median SNR of {self.snr_floor:g}"]
        if self.error_ceiling is not None:
            limits.append(f"an image error within {100 * self.error_ceiling:g}%")
        return " and ".join(limits)

    def objections(self, trial: Trial) -> tuple[str, ...]:
        found = []
        if any(warning.code in NOT_UNFOLDED for warning in trial.warnings):
            found.append("cannot be unfolded")
        if self.snr_floor is not None and trial.snr.median < self.snr_floor:
            found.append("SNR too low")
        if self.error_ceiling is not None and trial.image_error > self.error_ceiling:
            found.append("image error too high")
        return tuple(found)


@dataclass(frozen=True, eq=False)
class Row:
    trial: Trial
    objections: tuple[str, ...]  # with any, it is rejected
    rank: float | None  # of its lattice, from 1; infinite if the coils cannot unfold that


@dataclass(frozen=True)
class Advice:
    text: str
    row: Row | None = None  # None if no trial will do
    caveat: str = ""


@dataclass(frozen=True)
class Verdict:
    rows: list[Row]  # ranked lattices come last, the best of them first
    limits: Limits
    rankings: list[Advice]  # one for each multiband factor
    choice: Advice | None  # None without limits

    @property
    def advice(self) -> list[Advice]:
        return [*self.rankings, *filter(None, [self.choice])]


def judge(trials: list[Trial], worst_g: Mapping[Pattern, WorstG], limits: Limits) -> Verdict:
    """`worst_g` has the classical g of the patterns that are to be ranked."""
    rows = [Row(t, limits.objections(t), None) for t in trials if t.pattern not in worst_g]
    ranked = sorted(
        (trial for trial in trials if trial.pattern in worst_g),
        key=lambda trial: (trial.speed_up, worst_g[trial.pattern].value),
    )
    rankings = []
    for _, alike in itertools.groupby(ranked, lambda trial: trial.speed_up):
        rivals = list(alike)
        order = list(dict.fromkeys(trial.pattern for trial in rivals))
        unfolded = [one for one in order if worst_g[one].value < math.inf]
        ranks = {one: rank for rank, one in enumerate(unfolded, 1)}
        group = [
            Row(trial, limits.objections(trial), ranks.get(trial.pattern, math.inf))
            for trial in rivals
        ]
        rankings.append(_best_lattice(group, {one: worst_g[one] for one in order}))
        rows += group
    return Verdict(rows, limits, rankings, _choice(rows, limits) if limits.are_set else None)


def _best_lattice(rows: list[Row], worst_g: Mapping[Pattern, WorstG]) -> Advice:
    first = rows[0].trial
    g, rivals = worst_g[first.pattern].value, f"the {len(worst_g)} lattices with {_speed(first)}"
    if g == math.inf:
        return Advice(f"The coils can unfold none of {rivals}.")
    text = f"The best of {rivals} is {first.pattern.name}: its worst g in the object is {g:.3g}."
    winners = [row for row in rows if row.rank == 1]
    row = min(winners, key=lambda row: len(row.objections))
    if row.objections:
        text += f" But it is rejected: {', '.join(row.objections)}."
    caveat = ""
    if probed := [one.name for one, worst in worst_g.items() if not worst.is_exact]:
        caveat = (
            f"the maps of {', '.join(probed)} are not exact, so lattices whose worst g differs by "
            "a few per cent may be in the wrong order"
        )
    return Advice(text, row, caveat)


def _choice(rows: list[Row], limits: Limits) -> Advice:
    """The fastest trial that is not rejected, with its cost.

    If sequences were tried, it is the shortest of those. At that speed it takes the smallest λ, and
    then the lowest worst g. Each method has its own scale of λ, so among several the least image
    error decides.
    """
    rows = [row for row in rows if row.trial.is_sequence] or rows
    trials = [row.trial for row in rows]
    if any(math.isnan(trial.image_error) for trial in trials):
        return Advice("No advice: the reference image is faulty, so a trial's cost is unknown.")
    has_several_methods = len({trial.method for trial in trials}) > 1

    def preference(row: Row) -> tuple[float, float, float]:
        trial = row.trial
        cost = trial.image_error if has_several_methods else trial.lambda_
        return trial.duration if trial.is_sequence else -trial.speed_up, cost, trial.common_g.max

    row = min((row for row in rows if not row.objections), key=preference, default=None)
    if row is None:
        return Advice(f"No trial keeps {limits}.")
    chosen = row.trial
    speed = "R × slices" if chosen.image.slices > 1 else "R"
    text = f"The largest {speed} that keeps {limits} is {chosen.speed_up:g}"
    if chosen.is_sequence:
        text = (
            f"The shortest sequence that keeps {limits} takes {chosen.duration:.3g} s at "
            f"λ = {chosen.lambda_:g}"
        )
    elif not has_several_methods and len({trial.settings.recon.lambda_ for trial in trials}) > 1:
        text = f"At {_speed(chosen)}, the smallest λ that keeps {limits} is {chosen.lambda_:g}"
    if not is_plain(chosen.pattern):
        text += f", as {chosen.pattern.name}"
    if has_several_methods:
        text += f", by {chosen.method}"
    cost = f"an image error of {chosen.image_error:.1%}"
    if chosen.response:
        cost += f" and a median response of {chosen.response.median:.2f}"
    caveat = ""
    if limits.error_ceiling is None and chosen.image_error > _LARGE_ERROR:
        caveat = "the advice costs much of the image; --error-ceiling limits that"
    return Advice(f"{text}: SNR {chosen.snr.median:.4g}, for {cost}.", row, caveat)


def is_plain(pattern: Pattern) -> bool:
    """Whether R says all that its name does."""
    return pattern.name == f"{pattern.factor:g}"


def _speed(trial: Trial) -> str:
    slices = trial.image.slices
    return f"R = {trial.acceleration:g}" + (f" and {slices} slices at once" if slices > 1 else "")
