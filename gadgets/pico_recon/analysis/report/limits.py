"""A floor on SNR and a ceiling on g, and the empty slices that are excused from them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .findings import Finding
from .statistics import FrameFigures


@dataclass(frozen=True)
class Limits:
    snr_floor: float | None  # for the median
    g_ceiling: float | None  # for the 95th percentile

    @property
    def are_set(self) -> bool:
        return self.snr_floor is not None or self.g_ceiling is not None

    def findings(self, frames: Sequence[FrameFigures]) -> list[Finding]:
        if not self.are_set:
            return []
        excused = empty_slices(frames)
        checked = [frame for frame in frames if frame.counters["slice"] not in excused]
        return [finding for frame in checked for finding in self._faults(frame)]

    def _faults(self, frame: FrameFigures) -> list[Finding]:
        if not frame.maps:
            return [Finding(frame.name, "no maps to check")]
        snr, g = frame.maps["snr"].median, frame.maps["g"].p95
        found = []
        # The comparisons are negated so that NaN fails them.
        if self.snr_floor is not None and not snr >= self.snr_floor:
            text = f"the median SNR, {snr:.4g}, is below {self.snr_floor:g}"
            found.append(Finding(frame.name, text, "snr", -snr))
        if self.g_ceiling is not None and not g <= self.g_ceiling:
            text = f"the 95th percentile of g, {g:.4g}, is above {self.g_ceiling:g}"
            found.append(Finding(frame.name, text, "g", g))
        if frame.empty and not found:
            found.append(Finding(frame.name, "it holds noise alone"))
        return found


def empty_slices(frames: Sequence[FrameFigures]) -> set[int]:
    """The slices that lie beyond the object: empty in all their frames, while another is not.

    A scan with no signal at all, or a slice that loses its signal in some frames, is a fault.
    """
    if not any(frame.maps and not frame.empty for frame in frames):
        return set()
    others = {frame.counters["slice"] for frame in frames if not frame.empty}
    return {frame.counters["slice"] for frame in frames} - others
