"""The passes on a batch of images, shared among threads.

The pieces that are summed depend on the shapes alone. So a result is the same to the last bit with
any number of threads, and in any batch.
"""

import itertools
import math
import threading

import numpy as np
from torch import Tensor

from ...base import pacing
from ...base.arrays import Array
from ...base.compute import Compute
from . import layout
from .fft import plan
from .lanes import LANES
from .passes import Scratch, add_terms

# Points of the grid that a thread transforms at one go, in about half a millisecond. Handing them
# over takes a tenth of that.
_TASK_POINTS = 1 << 19
_PLANES_IN_A_CACHE_LINE = 8  # if they are neighbours in memory

PackedMaps = dict[int | None, Array]  # by the axis of the planes


class FusedProduct:
    """The arguments are those of `CoilConvolution`. Products with equal maps share `packed`."""

    def __init__(
        self, maps: Tensor, spectrum: Tensor, compute: Compute, packed: PackedMaps
    ) -> None:
        self._compute = compute
        spectrum = layout.on_a_fast_grid(spectrum, maps.shape[-3:])
        self._plane_axis = layout.plane_axis(spectrum.shape[-3:])
        if maps.stride(1) == 0:  # the components share one set
            maps = maps[:, :1]
        planes = layout.in_planes(maps.numpy(force=True), self._plane_axis)
        if self._plane_axis not in packed:
            packed[self._plane_axis] = layout.packed(np.moveaxis(planes, 2, 0))
        self._maps = packed[self._plane_axis]
        values = layout.in_planes(spectrum.numpy(force=True), self._plane_axis)[..., 0, :, :, :]
        z, y, x = map(plan, planes.shape[-3:], values.shape[-3:])
        self._axes = (z, y, x)
        self._spectrum = layout.packed_spectrum(values, self._axes)
        self._channels = len(values) if values.ndim > 3 else 1

        terms = len(maps) * y.parities
        self._points = (
            len(maps) * self._channels * math.prod(a.parities * a.length for a in self._axes)
        )
        groups = min(len(maps), max(1, self._points // _TASK_POINTS))
        self._groups = list(itertools.pairwise(terms * n // groups for n in range(groups + 1)))

    def __call__(self, images: Tensor, out: Tensor) -> None:
        """Both are (batch, component, z, y, x), on the grid of the maps."""
        source, target = (
            layout.in_planes(values, self._plane_axis).swapaxes(1, 2)
            for values in (images.numpy(force=True), out.numpy())
        )
        own = threading.local()

        def add_group(images: Array, maps: Array, terms: tuple[int, int]) -> Array:
            if not hasattr(own, "scratch"):
                own.scratch = self._scratch()
            totals = layout.empty(images.shape)
            layout.numbers(totals).fill(0)
            add_terms(totals, images, maps, self._spectrum, self._axes, terms, own.scratch)
            return totals

        def convolve(piece: tuple[slice, slice]) -> None:
            pacing.checkpoint()
            images, maps = layout.packed(source[piece]), self._maps[piece[1]]
            parts = self._compute.map(lambda terms: add_group(images, maps, terms), self._groups)
            totals = next(parts)
            for part in parts:
                layout.numbers(totals).__iadd__(layout.numbers(part))
            layout.unpack(target[piece], totals)

        pieces = self._pieces(len(images))
        share_pieces = len(pieces) >= min(len(self._groups), self._compute.workers)
        list((self._compute.map if share_pieces else map)(convolve, pieces))

    def _pieces(self, batch: int) -> list[tuple[slice, slice]]:
        """Members of the batch, and planes. Those that read the same maps follow each other."""
        count = math.ceil(_TASK_POINTS / self._points)
        if self._plane_axis == -1:
            count += -count % _PLANES_IN_A_CACHE_LINE
        planes = min(count, len(self._maps))
        members = count // planes
        return [
            (slice(member, member + members), slice(plane, plane + planes))
            for plane in range(0, len(self._maps), planes)
            for member in range(0, batch, members)
        ]

    def _scratch(self) -> Scratch:
        z, y, x = self._axes
        # An odd width spreads the points of a line along z over the sets of the cache.
        width = max(x.length, LANES * layout.strips(x.extent)) | 1
        slab = (self._channels, z.length, width)
        return Scratch(
            line=layout.empty((LANES * layout.strips(y.length),)),
            hybrid=layout.empty((layout.strips(y.length), *slab)),
            odd_z=layout.empty(slab),
            odd_x=layout.empty((self._channels, width)),
            mixed=layout.empty((self._channels,)),
        )
