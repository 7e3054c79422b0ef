"""How the figures name and mark trials."""

import math
import textwrap

from .multiband import Multiband
from .patterns import Pattern, Undersampled
from .study import Trial
from .verdict import Row, is_plain

REJECTED = "#c22222"  # as the page's style has it
_LONGEST_LINE = 24  # characters


def sampling_name(trial: Trial) -> str:
    if math.isnan(trial.acceleration):
        return trial.pattern.name
    pattern, factor = trial.pattern, f"R = {trial.acceleration:g}"
    return (factor if is_plain(pattern) else f"{pattern.name} ({factor})") + skipped(pattern)


def skipped(pattern: Pattern) -> str:
    """To follow a name, whose plain number stands for lines unless this says otherwise."""
    one = pattern.in_plane if isinstance(pattern, Multiband) else pattern
    if isinstance(one, Undersampled) and one.factor > 1 and one.kind != "lines":
        return f", {one.kind}"
    return ""


def standing(row: Row) -> str:
    """Its rank, and why it is rejected; or nothing."""
    parts = [f"rejected: {', '.join(row.objections)}"] if row.objections else []
    if row.rank == math.inf and not row.objections:
        parts.append("not ranked: needs regularisation")
    elif row.rank and row.rank < math.inf:
        parts.insert(0, f"rank {row.rank:g}")
    return "; ".join(parts)


def drawable(text: str) -> str:
    """A user's name may be long, with dollar signs that matplotlib takes for TeX."""
    return textwrap.fill(text, width=_LONGEST_LINE).replace("$", r"\$")
