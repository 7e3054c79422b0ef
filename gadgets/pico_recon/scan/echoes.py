"""Cartesian readouts along kx: where their samples lie, and which of them were acquired."""

import dataclasses
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .readout import REVERSED, Readout

# Empirical values that tell zero filling from acquired samples.
_LINES_TO_JUDGE = 256
_FILLING = 0.25  # filling has less than this share of the power on the other side of the echo
_EDGE = 3  # samples that are averaged on each side of the filling's end
_EDGE_RATIO = _FILLING / 2  # the power before that end, over the power after it
_SHORTEST_READOUT = 8 * _EDGE


@dataclass(frozen=True)
class Echo:
    """The usable samples (channel, sample) of a readout, in rising kx from `start`."""

    data: Array
    start: int
    variance: Array | None = None  # (sample,); only regridded lines have one, and they run forward

    @classmethod
    def of(cls, readout: Readout) -> "Echo":
        length, kept = readout.data.shape[1], readout.kept
        centre = readout.centre_sample
        centre = centre if 0 < centre < length else length // 2
        if not readout.has(REVERSED):
            variance = None if readout.variance is None else readout.variance[kept]
            return cls(readout.data[:, kept], kept.start - centre, variance)
        # A symmetric echo keeps its centre when it is turned round, as in Gadgetron.
        centre = centre if centre == length // 2 else length - 1 - centre
        return cls(readout.data[:, kept][:, ::-1], length - kept.stop - centre)

    @property
    def stop(self) -> int:
        return self.start + int(self.data.shape[1])


def aligned_lines(readouts: list[Readout]) -> tuple[list[Array], Array]:
    """The samples of the readouts that cover the usual range of kx, and their lines (z, y)."""
    echoes = [(Echo.of(readout), readout.line) for readout in readouts]
    usual = Counter((echo.start, echo.stop) for echo, _ in echoes).most_common(1)[0][0]
    alike = [(echo.data, line) for echo, line in echoes if (echo.start, echo.stop) == usual]
    return [data for data, _ in alike], np.array([line for _, line in alike])


def with_exact_filling(readouts: list[Readout]) -> list[Readout]:
    """Restore the zeros of an asymmetric echo that was filled up and then cropped upstream.

    Cropping leaves a faint ringing in them, which would pass for acquired samples.
    """
    forward = [r for r in readouts if not r.has(REVERSED)] or readouts
    length = forward[0].data.shape[1]
    if length < _SHORTEST_READOUT or any(r.data.shape[1] != length for r in readouts):
        return readouts
    some = forward[:: len(forward) // _LINES_TO_JUDGE + 1]
    if not all(r.data.any(axis=0).all() for r in some):  # exact zeros show that nothing rings
        return readouts
    power = np.median([np.linalg.norm(r.data.astype(np.complex128), axis=0) for r in some], 0) ** 2
    keep = np.ones(length, bool)
    keep[: _filled(power)] = False
    keep[length - _filled(power[::-1]) :] = False
    if not power[~keep].any():
        return readouts
    direction = forward[0].has(REVERSED)
    masks = [keep if r.has(REVERSED) == direction else keep[::-1] for r in readouts]
    return [
        dataclasses.replace(r, data=r.data * mask) for r, mask in zip(readouts, masks, strict=True)
    ]


def _filled(power: Array) -> int:
    """How many of the first samples are far fainter than the last ones, up to a sharp edge."""
    half = len(power) // 2
    faint = power[:half] < _FILLING * power[::-1][:half]
    faint[0] = True  # cropping is circular, so the other end leaks into this sample
    count = int(np.argmin(faint))
    if count < _EDGE:
        return 0
    before, after = power[count - _EDGE : count], power[count : count + _EDGE]
    return count if before.mean() < _EDGE_RATIO * after.mean() else 0
