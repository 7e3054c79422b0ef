"""Slices that are excited together, as the components of one image.

    b[c, j] = Σ_p phase[p, j] · F(S[c, p] · x[p])[j]

With CAIPI, phase = exp(-2πi shift[p] n) on line n, counted from the centre of k-space. That moves
slice p along y by shift[p] fields of view (Setsompop et al., Magn Reson Med 2012). With partitions,
as in BART, partition q is a scan of its own, with phase = exp(-2πi p q / slices).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, centred_range
from ..base.errors import InputError
from .basis import Basis
from .cartesian import CartesianSampling
from .interface import KSpace, Sampling
from .subspace import pooled


@dataclass(frozen=True, eq=False)
class Caipi(Basis):
    shifts: tuple[float, ...]

    def kernels(self, sampling: Sampling, extent: Shape) -> tuple[Tensor, Tensor]:
        """The phases go on through the zero filling, so that a lattice stays a lattice."""
        differences = np.subtract.outer(self.shifts, self.shifts).T
        phases = np.fft.ifftshift(line_phases(differences, sampling.shape[1]), -1)
        between = torch.from_numpy(phases)[:, :, None, :, None]
        signal, noise = sampling.spectra(extent)
        return between * signal, between * noise

    def as_they_fold(self, maps: Tensor) -> Tensor:
        """`maps` (coil, slice, z, y, x), each moved with its slice to the nearest voxel."""
        rows = [round(shift * maps.shape[-2]) for shift in self.shifts]
        return torch.stack([maps[:, p].roll(n, -2) for p, n in enumerate(rows)], 1)


def line_phases(shifts: Array, lines: int) -> Array:
    """complex64 (..., line), for `shifts` (...) in fields of view."""
    phases: Array = np.exp(-2j * np.pi * np.multiply.outer(shifts, centred_range(lines)))
    return phases.astype(np.complex64)


def on_a_plane(sampling: Sampling) -> CartesianSampling:
    if not isinstance(sampling, CartesianSampling) or sampling.shape[0] > 1:
        raise InputError(
            "simultaneous slices with a CAIPI shift must be 2D and Cartesian; give a trajectory's "
            "as partitions in a BART file"
        )
    return sampling


def caipi(sampling: Sampling, shifts: Sequence[float]) -> Caipi:
    """Each slice's reference is that slice acquired alone, so R is that in the plane."""
    grid, count = on_a_plane(sampling), len(shifts)
    _, lines, _ = np.nonzero(np.broadcast_to(grid.mask, grid.shape))
    return Caipi(
        np.ascontiguousarray(line_phases(np.array(shifts), grid.shape[1])[:, lines]),
        np.eye(count),
        np.full(count, grid.reference),
        (grid.acceleration,) * count,
        tuple(shifts),
    )


def partition_phases(count: int) -> Array:
    """(partition, slice). For two, they give the slices' sum and their difference."""
    phases: Array = np.fft.fft(np.eye(count)).astype(np.complex64)
    return phases


def partitions(frames: list[KSpace]) -> tuple[KSpace, Basis]:
    """Each slice's reference is that slice acquired alone, with the samples of all partitions."""
    count = len(frames)
    kspace, each = pooled(frames, [1.0] * count, partition_phases(count))
    sampling = kspace.sampling
    reference = sampling.reference
    if sampling.acceleration:  # a point that several partitions hold counts as averaged
        reference /= count**2
    references = np.full(count, reference)
    return kspace, Basis(each.values, np.eye(count), references, (sampling.acceleration,) * count)
