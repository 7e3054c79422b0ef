"""One phase for all the coil maps of a slice, so that its frames differ by the object's phase.

Data fix the coil maps s(r) only up to a phase in each voxel, and the image takes the opposite one.
Let u(r) be the signals that the channels receive from r, and T the whitening and compression. A
frame's image is the object times

    h(r) = s(r)ᴴ T u(r).

A slice keeps a coarse u, and the h of its first maps. Later maps are turned until their h has that
phase; their magnitudes and their support stay their own. A rough u is enough: the error is that of
u times the difference between the two sets of maps. This is an addition to the paper.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Shape, centred_range, power
from ..base.compute import HOST, Compute
from ..encoding.frame import Frame
from .centre import Centre
from .combination import OVERSAMPLING, leading_vectors, windowed_echo
from .waves import on_image_grid, vector_length

_LARGEST_SIDE = (8, 16, 16)  # samples (z, y, x); coils vary over no less than a tenth of the view
# Unit vectors with a smaller product share under half of their power, so one of them is noise.
_AGREEMENT = math.sqrt(0.5)
_CLEARER = 2.0  # times the power; a slice at rest then keeps its first u, and nothing can drift
_BLUR = 0.05  # fields of view: about the resolution of u


@dataclass(frozen=True)
class CoilSignals:
    """u, in coarse cells over the image's grid, on the host."""

    vectors: Tensor  # (z, y, x, channel), before whitening, of any length and phase
    strength: Tensor  # (z, y, x): the power of the signal that shows them, over the noise

    def with_clearer(self, other: "CoilSignals") -> tuple["CoilSignals", Tensor]:
        """These, with the cells that `other` shows more clearly; and which cells those are."""
        taken = other.strength > _CLEARER * self.strength
        vectors = torch.where(taken[..., None], other.vectors, self.vectors)
        return CoilSignals(vectors, torch.where(taken, other.strength, self.strength)), taken


def coil_signals(centres: list[Centre], frame: Frame, compute: Compute) -> CoilSignals:
    """From the `centres` of the frame's whitened channels, without compression."""
    sides = zip(frame.kspace.sampling.shape, _LARGEST_SIDE, strict=True)
    cells = tuple(min(n, OVERSAMPLING * side) for n, side in sides)
    to_channels = np.linalg.pinv((frame.whitening / frame.whitening.abs().max()).numpy())

    def shown_by(centre: Centre) -> CoilSignals:
        peak = float(centre.block.abs().max()) or 1.0
        block = windowed_echo(centre.block.cpu() / peak, _LARGEST_SIDE)
        images = torch.stack([on_image_grid(coil, cells, centre.zoom) for coil in block], -1)
        vectors = leading_vectors(images, dataclasses.replace(compute, device=HOST))
        strength = power(images).sum(-1).double() * (peak**2 / centre.variance / block[0].numel())
        return CoilSignals(vectors @ torch.from_numpy(to_channels).T, strength)

    signals = shown_by(centres[0])
    for centre in centres[1:]:
        signals, _ = signals.with_clearer(shown_by(centre))
    return signals


class PhaseReference:
    """What a slice keeps: u, and one complex image. It is on the host, and does not grow."""

    def __init__(self) -> None:
        self._kept: tuple[CoilSignals, Tensor] | None = None

    def turn(self, maps: Tensor, transform: Tensor, seen: CoilSignals) -> None:
        """Turn `maps` (coil, z, y, x), of norm 1 or 0 and on the host, in place.

        `transform` is T (coil, channel), and `seen` is what the frame of these maps shows.
        """
        if self._kept is None:
            self._kept = seen, _response(maps, transform, seen)
            return
        signals, wanted = self._kept
        found = _response(maps, transform, signals)
        was_known = wanted.abs() > _AGREEMENT
        turn = torch.where(was_known & (found.abs() > _AGREEMENT), wanted.conj() * found, 0)
        # Where one of the frames shows nothing, any phase will do, and a smooth one suits TV.
        turn = torch.sgn(torch.where(turn != 0, turn, _blurred(turn)))
        maps *= torch.where(turn != 0, turn, 1)
        # Signal that only this frame shows is now the reference for later ones.
        signals, taken = signals.with_clearer(seen)
        is_new = _on_voxels(taken, wanted.shape) | ~was_known
        self._kept = signals, torch.where(is_new, _response(maps, transform, signals), wanted)


def _response(maps: Tensor, transform: Tensor, signals: CoilSignals) -> Tensor:
    """h (z, y, x), with T u scaled to a norm of 1."""
    vectors = signals.vectors @ (transform / transform.abs().max()).T
    vectors /= vector_length(vectors).clamp_min(torch.finfo().tiny)
    conjugate = torch.zeros_like(maps[0])
    for coil, signal in zip(maps, vectors.conj_physical().movedim(-1, 0), strict=True):
        conjugate.addcmul_(coil, _on_voxels(signal, coil.shape))
    return conjugate.conj_physical_()


def _on_voxels(cells: Tensor, shape: Shape) -> Tensor:
    """The value of each voxel's nearest cell."""
    for axis in reversed(SPACE):
        size, count = shape[axis], cells.shape[axis]
        nearest = np.round(centred_range(size) * count / size).astype(np.int64) + count // 2
        cells = cells.index_select(axis, torch.from_numpy(nearest.clip(0, count - 1)))
    return cells


def _blurred(image: Tensor) -> Tensor:
    """By exp(-distance / _BLUR) along each axis, which reaches every voxel in float32."""
    for axis in SPACE:
        position = np.arange(image.shape[axis]) / image.shape[axis]
        kernel = np.exp(-np.abs(np.subtract.outer(position, position)) / _BLUR)
        image = (image.movedim(axis, -1) @ torch.from_numpy(kernel).to(image)).movedim(-1, axis)
    return image
