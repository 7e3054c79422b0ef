"""The first two echoes of a Cartesian scan, collected as they pass, and their field map.

It serves later frames of its own measurement if it has an encoding space of its own, or is flagged
as calibration. It may be 3D, or slices in any orientation.
"""

from collections import defaultdict

from ...base.errors import InputError
from ...calibration.field_map import frequencies
from ...encoding.frame import check_samples
from ...settings import FieldMapSettings
from ..header import Header
from ..kspace.build import cartesian_imaging
from ..placement import Placement, central_stamp
from ..readout import NOISE, REVERSED, Readout
from .slabs import Grid, Slab

_Place = tuple[int, int]  # the encoding space and the slice
_Echo = dict[tuple[int, int], Readout]  # the latest readout of each line


class DualEcho:
    """With `field_map.keep`, any scan is collected. Else only one that may serve another kind."""

    def __init__(self, header: Header, settings: FieldMapSettings) -> None:
        self._header = header
        self._settings = settings
        first = header.encodings[0]
        has_other_kinds = len(header.encodings) > 1 or first.trajectory != "cartesian"
        self._collects_images = settings.keep or has_other_kinds
        self._echoes: dict[_Place, tuple[_Echo, _Echo]] = defaultdict(lambda: ({}, {}))
        self._slabs: dict[_Place, Slab] = {}

    def note(self, readout: Readout) -> None:
        """Call this with each readout of the scan, in order."""
        counters = readout.counters
        is_echo = counters.contrast < 2 and counters.set == counters.phase == 0
        if not is_echo or readout.has(NOISE | self._header.passed_over):
            return
        is_epi = self._header.encoding(counters.encoding).is_epi
        if readout.phase_correction or readout.trajectory.any():
            return
        if readout.is_imaging and (is_epi or not self._collects_images):
            return
        place = (counters.encoding, counters.slice)
        self._echoes[place][counters.contrast][readout.line] = readout
        self._slabs.pop(place, None)

    def slabs(self) -> list[Slab]:
        """One for each slice that has had both echoes so far."""
        for place, (first, second) in self._echoes.items():
            if first and second and place not in self._slabs:
                try:
                    self._slabs[place] = self._slab(list(first.values()), list(second.values()))
                except InputError as error:
                    raise InputError(f"the dual-echo scan gives no field map: {error}") from None
        slabs = list(self._slabs.values())
        if slabs and not any(slab.values.any() for slab in slabs):
            raise InputError("the dual-echo scan gives no field map: it shows no object")
        return slabs

    def _slab(self, first: list[Readout], second: list[Readout]) -> Slab:
        seconds = self._echo_time_difference() / 1000
        if len({len(readout.data) for readout in first + second}) > 1:
            raise InputError("its readouts differ in their number of channels")
        if len({readout.has(REVERSED) for readout in first + second}) > 1:
            raise InputError(
                "its echoes were read in opposite directions, so a gradient delay would pass for "
                "a field; acquire it with monopolar readouts"
            )
        for readout in first + second:
            check_samples(readout.data[:, readout.kept])
        space = self._header.encoding(first[0].counters.encoding)
        early, late = (cartesian_imaging(echo, space, self._header, []) for echo in (first, second))
        values = frequencies(early.kspace, late.kspace, seconds)
        placement = Placement.of(central_stamp(first), self._header.vendor)
        return Slab(Grid(placement, values.shape, early.geometry.voxel), values)

    def _echo_time_difference(self) -> float:
        """In ms."""
        if self._settings.echo_time_difference:
            return self._settings.echo_time_difference
        times = self._header.echo_times
        if len(times) < 2 or not 0 < times[0] < times[1]:
            raise InputError(
                "the header's sequenceParameters have no two rising echo times; "
                "set field_map.echo_time_difference"
            )
        return times[1] - times[0]
