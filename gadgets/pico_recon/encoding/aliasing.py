"""The sets of voxels that Cartesian sampling folds together.

    M_kl = psf(k - l) · Σ_c conj(S_ck) S_cl

So M separates into blocks, one for each set of voxels that the point-spread function connects.
This is the unfolding of classical SENSE, extended to any mask. It is an addition to the paper.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape

# Values of the point-spread function below this share of its peak count as 0. It lies well above
# the rounding of a float64 FFT.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class AliasSets:
    """A split of the image into equal sets that the normal operator does not couple.

    A set is R voxels for a lattice, and an image column for irregular lines.
    """

    voxels: Tensor  # (set, member) flat indices into the image
    offsets: Array  # (member, 3) from a set's first voxel

    def coupling(self, spectrum: Tensor) -> Tensor:
        """T (..., member, member), complex128: the convolution with `spectrum` inside one set."""
        spread = _point_spread(spectrum)
        # Unwrapped to all the differences of two offsets, the spread has an index that is linear
        # in them. Along an axis on which it has length 1, it couples nothing.
        reach = self.offsets.max(axis=0)
        for axis, size, furthest in zip(SPACE, spread.shape[-3:], reach, strict=True):
            distances = np.arange(-furthest, furthest + 1)
            coupled = (distances == 0) | (size > 1)
            spread = spread.take(distances % size, axis) * coupled.reshape(-1, *[1] * (-1 - axis))
        places = np.ravel_multi_index(tuple(self.offsets.T), spread.shape[-3:])
        centre = np.ravel_multi_index(tuple(reach), spread.shape[-3:])
        matrix = spread.reshape(*spread.shape[:-3], -1).take(places[:, None] + centre - places, -1)
        return torch.from_numpy(matrix).to(spectrum.device)


@dataclass(frozen=True)
class AliasBlocks:
    """`Blocks` on the alias sets, which all have the same coupling.

    A block holds its set's voxels in one component after another.
    """

    sets: AliasSets
    spectrum: Tensor
    noise_spectrum: Tensor
    signal_spectrum: Callable[[], Tensor]
    components: int = 1

    @property
    def voxels(self) -> Tensor:
        voxels = self.sets.voxels
        return torch.cat([voxels + p * voxels.numel() for p in range(self.components)], 1)

    def typical_unknowns(self, support: Tensor) -> float:
        """Blocks that all had this many voxels of the `support` would cost as much to factorise."""
        unknowns = support.flatten()[self.voxels].sum(1).double()
        return math.sqrt(float(unknowns.pow(3).sum() / unknowns.sum()))

    def coupling(self) -> Tensor:
        return self._between_components(self.spectrum)

    def noise_coupling(self) -> Tensor:
        return self._between_components(self.noise_spectrum)

    def signal_coupling(self) -> Tensor:
        return self.sets.coupling(self.signal_spectrum().to(self.spectrum.device))

    def _between_components(self, spectrum: Tensor) -> Tensor:
        pairs = self.sets.coupling(spectrum).expand(self.components, self.components, -1, -1)
        return pairs.transpose(1, 2).flatten(2).flatten(0, 1)


def alias_sets(spectrum: Tensor, shape: Shape, largest: int) -> AliasSets | None:
    """The alias sets of an image of `shape`, or None if a set has more than `largest` voxels.

    A set holds all voxels that repeated shifts by the peaks of the point-spread function reach.
    """
    spread = np.abs(_point_spread(spectrum)).reshape(-1, *spectrum.shape[-3:]).max(axis=0)
    wanted = spread > _ROUNDING * spread.max()
    reached = np.zeros(spread.shape, bool)
    reached[0, 0, 0] = True
    while (missing := wanted & ~reached).any():
        shift = np.argwhere(missing)[0]
        while not reached[tuple(shift % spread.shape)]:
            reached |= np.roll(reached, shift, (0, 1, 2))
            shift = 2 * shift
        if np.count_nonzero(reached) > largest:
            return None
    offsets = np.argwhere(reached)

    # One voxel of each set lies in a box: as long, on each axis, as the shortest shift along it.
    box = []
    for axis, size in enumerate(shape):
        along = offsets[~offsets[:, :axis].any(axis=1), axis]
        box.append(math.gcd(size, *along.tolist()))
    firsts = np.ix_(*map(np.arange, box))
    voxels = np.zeros((*box, len(offsets)), np.int64)
    for axis, size in enumerate(shape):
        voxels = voxels * size + (firsts[axis][..., None] + offsets[:, axis]) % size
    return AliasSets(
        torch.from_numpy(voxels.reshape(-1, len(offsets))).to(spectrum.device), offsets
    )


def _point_spread(spectrum: Tensor) -> Array:
    return np.fft.ifftn(spectrum.numpy(force=True).astype(np.complex128), axes=SPACE)
