"""EPI that Gadgetron's EPIReconXGadget, EPICorrGadget and FFTXGadget have regridded.

They fit each readout with the cells of the grid, by least squares. That leaves a cell the variance
Δk, as our own regridding does, and nothing in the header says that it happened.

The image's first column has about a fifth more noise than its map says.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ...base.errors import InputError
from ..header import EncodingSpace
from ..readout import Readout
from .lines import is_raw, without_oversampling
from .ramps import Gradient


def is_from_gadgets(readouts: list[Readout], space: EncodingSpace) -> bool:
    """Whether the readouts have the image's width, and the header the raw length."""
    if space.epi is None or space.recon is None or is_raw(readouts, space):
        return False
    lengths = {readout.data.shape[1] for readout in readouts}
    has_trajectory = any(readout.trajectory.any() for readout in readouts)
    return lengths == {space.recon.matrix[2]} and space.epi.samples > 0 and not has_trajectory


def with_gadgets_noise(readouts: list[Readout], space: EncodingSpace) -> list[Readout]:
    """The readouts with the variance that the gadgets leave of raw noise of variance 1."""
    timing, encoded = space.epi, without_oversampling(space).encoded
    assert timing is not None and encoded is not None
    if space.encoded != encoded:
        raise InputError(
            "Gadgetron's EPI gadgets regrid wrongly under a header whose encoded matrix holds the "
            "oversampling; use the chain pico_epi.xml, or the converter's EPI stylesheet"
        )
    cells, length = encoded.matrix[2], readouts[0].data.shape[1]
    regridded = Gradient(timing, timing.samples, readouts[0].dwell, cells).variances().mean(0)
    # The gadgets interpolate to the image's matrix with a transform that is scaled for `cells`.
    variance = np.zeros(max(cells, length), np.float32)
    first = len(variance) // 2 - cells // 2
    variance[first : first + cells] = regridded * length / cells
    first = len(variance) // 2 - length // 2
    variance = variance[first : first + length]
    return [dataclasses.replace(readout, variance=variance) for readout in readouts]


def with_even_noise(readouts: Iterable[Readout]) -> list[Readout]:
    """Each sample over its relative standard deviation, so that the noise is the receiver's."""

    def even(readout: Readout) -> Readout:
        if readout.variance is None:
            return readout
        measured = np.flatnonzero(readout.variance)
        kept = slice(int(measured[0]), int(measured[-1]) + 1)
        deviation = np.sqrt(np.where(readout.variance > 0, readout.variance, 1))
        return dataclasses.replace(readout, data=readout.data / deviation, kept=kept, variance=None)

    return list(map(even, readouts))
