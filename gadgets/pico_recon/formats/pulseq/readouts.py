"""A scan's readouts, each with what the sequence says of its ADC."""

import cmath
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...base.lazy import lazy_property
from ...scan.readout import NOISE, REVERSED, SURFACE_COIL, Counters, Readout, Stamp
from ...scan.scan import Scan
from ...scan.vendors import SIEMENS
from .plan import Entry, Plan
from .space import Axis


@dataclass(frozen=True)
class Pairing:
    """Readouts come in the order of the ADCs, and the scanner may play the sequence again."""

    plan: Plan
    entries: tuple[Entry, ...]  # without the noise that the scanner has flagged as such itself
    slice_sign: int  # of a pulse's offset along the slice direction; 0 if the stamps allow for it
    measurement: int  # noise of another one is an adjustment's

    @lazy_property
    def _repetitions(self) -> int:
        return 1 + max(entry.counters.repetition for entry in self.entries)

    @lazy_property
    def _noise_dwells(self) -> dict[int, float]:
        """In µs, by the number of samples."""
        adcs = (entry.adc for entry in self.plan.entries if entry.flags & NOISE)
        return {len(adc.k): 1e6 * adc.dwell for adc in adcs}

    def labels(self, number: int) -> tuple[int, Counters]:
        """The flags and counters of the scan's ADC with this number."""
        passes, place = divmod(number, len(self.entries))
        entry = self.entries[place]
        repetition = entry.counters.repetition + passes * self._repetitions
        return entry.flags, entry.counters._replace(repetition=repetition)

    def in_order(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        """The pieces into which the scanner cuts a long ADC are joined."""
        number = samples = 0
        pieces: list[Readout] = []
        for readout in readouts:
            if readout is None or readout.has(NOISE):
                yield readout and self._noise(readout)
                continue
            pieces.append(readout)
            samples += readout.data.shape[1]
            if samples >= len(self.entries[number % len(self.entries)].adc.k):
                yield self.readout(number, _joined(pieces))
                number, samples, pieces = number + 1, 0, []
        if pieces or number % len(self.entries):
            raise TruncatedInput(
                f"the scan ends after {number % len(self.entries)} of the {len(self.entries)} ADCs "
                "of its sequence"
            )

    def reordered(self, readouts: Iterable[Readout], numbers: Array) -> Iterator[Readout]:
        """`numbers` are those of the `readouts` that are not flagged as noise."""
        remaining = iter(numbers.tolist())
        for readout in readouts:
            if readout.has(NOISE):
                yield self._noise(readout)
            else:
                yield self.readout(next(remaining), readout)

    def readout(self, number: int, measured: Readout) -> Readout:
        entry = self.entries[number % len(self.entries)]
        adc, samples = entry.adc, measured.data.shape[1]
        if samples != len(adc.k):
            raise InputError(
                f"the scan does not match its sequence: ADC {number + 1} has {len(adc.k)} samples, "
                f"and the scan has {samples} in its place"
            )
        flags, counters = self.labels(number)
        space = self.plan.spaces[counters.encoding]
        readout = replace(
            measured,
            data=measured.data * cmath.exp(1j * entry.phase) if entry.phase else measured.data,
            trajectory=space.trajectory_of(adc)[:, : 3 if entry.is_in_a_frame else 0],
            counters=counters,
            flags=flags | (measured.flags & SURFACE_COIL),
            centre_sample=samples // 2,
            dwell=1e6 * adc.dwell,
            stamp=self._stamp(measured.stamp, entry),
            start=adc.start - adc.spin_echo,
        )
        is_on_grid = entry.is_in_a_frame and space.axes[0].lattice
        return _on_grid(readout, adc.k[:, 0], space.axes[0]) if is_on_grid else readout

    def _noise(self, readout: Readout) -> Readout:
        if readout.stamp.measurement != self.measurement:
            return readout
        return replace(readout, dwell=self._noise_dwells.get(readout.data.shape[1], readout.dwell))

    def _stamp(self, stamp: Stamp, entry: Entry) -> Stamp:
        """The scanner plays the sequence's x, y and z as read, phase and slice."""
        given = (stamp.read_dir, stamp.phase_dir, stamp.slice_dir)
        read, phase, normal = (given[axis] for axis in self.plan.axes)
        shift = 1000 * self.slice_sign * entry.adc.shot.offset[2] if entry.adc.shot else 0
        position = tuple(x + shift * n for x, n in zip(stamp.position, normal, strict=True))
        return stamp._replace(position=position, read_dir=read, phase_dir=phase, slice_dir=normal)


def pairing_of(scan: Scan, plan: Plan) -> tuple[Pairing, Iterator[Readout | None]]:
    """From the scan's first readouts, which are given back with the rest.

    The scan's `contents` must bear being read twice.
    """
    rest, read = iter(scan.readouts), list[Readout]()

    def next_unflagged() -> Readout | None:
        for readout in filter(None, rest):
            read.append(readout)
            if not readout.has(NOISE):
                return readout
        return None

    first = next_unflagged()
    measurement = first.stamp.measurement if first else 0
    entries = tuple(entry for entry in plan.entries if not entry.adc.labels.get("NOISE"))
    # An interpreter that heeds no labels does not flag the ADCs that are labelled as noise.
    if scan.contents is not None:
        is_flagged = sum(not flags & NOISE for flags, _ in scan.contents) % len(plan.entries) > 0
    else:
        own = [r for r in read if r.has(NOISE) and r.stamp.measurement == measurement]
        is_flagged = scan.after_noise_adjust or bool(own)
    entries = entries if is_flagged else plan.entries

    # With labels, the scanner may have put each slice in its place. The second one shows that.
    slices = [entry.counters.slice for entry in entries]
    second = next((n for n, number in enumerate(slices) if number != slices[0]), 0)
    stamps = [r.stamp for r in (first, *(next_unflagged() for _ in range(second))) if r]
    # On Siemens scanners the frequency rises against the direction of the image's axes.
    sign = -1 if scan.header.vendor.name == SIEMENS.name else 1
    sign *= len({stamp.position for stamp in stamps}) <= 1
    return Pairing(plan, entries, sign, measurement), itertools.chain(read, rest)


def _joined(pieces: list[Readout]) -> Readout:
    if len(pieces) == 1:
        return pieces[0]
    if len({len(piece.data) for piece in pieces}) > 1:
        raise InputError("the pieces of one ADC differ in their number of channels")
    data = np.concatenate([piece.data for piece in pieces], axis=1)
    return replace(pieces[0], data=data, kept=slice(0, data.shape[1]))


def _on_grid(readout: Readout, kx: Array, axis: Axis) -> Readout:
    """With its centre, and without a sample beyond the matrix, as a reversed echo may have."""
    assert axis.lattice is not None
    indices = axis.lattice.indices(kx)
    inside = np.flatnonzero((indices >= axis.first) & (indices < axis.first + axis.size))
    start, stop = max(inside[0], readout.kept.start), min(inside[-1] + 1, readout.kept.stop)
    centre, samples = int(np.abs(indices).argmin()), len(kx)
    if readout.has(REVERSED) and samples % 2 == 0 and centre == samples // 2 - 1:
        return replace(readout, kept=slice(start, stop))  # the usual symmetric echo
    # `Echo` takes a centre of 0 as unknown, and that of a reversed readout at half an even length
    # as the usual one. Discarded samples at the ends rule out both.
    if centre == 0 or (readout.has(REVERSED) and samples == 2 * centre):
        data = np.pad(readout.data, ((0, 0), (1, 2 - samples % 2)))
        readout = replace(readout, data=data, trajectory=np.zeros((data.shape[1], 0), np.float32))
        start, stop, centre = start + 1, stop + 1, centre + 1
    return replace(readout, kept=slice(int(start), int(stop)), centre_sample=centre)
