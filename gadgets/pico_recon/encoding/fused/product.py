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
from ...base.arrays import Array, Shape
from ...base.compute import Compute
from ...base.lanes import LANES
from . import layout
from .fft import plan
from .passes import Scratch, one_pass, three_passes

# The least points of the grid that a thread transforms at one go, in about half a millisecond.
# Handing them over takes a tenth of that.
_TASK_POINTS = 1 << 19
_PLANES_IN_A_CACHE_LINE = 8  # if they are neighbours in memory

PackedMaps = dict[int | None, Array]  # by the axis of the planes


class FusedProduct:
    """The arguments are those of `CoilConvolution`. Products with equal maps share `packed`."""

    def __init__(
        self, maps: Tensor, spectrum: Tensor, compute: Compute, packed: PackedMaps
    ) -> None:
        self._compute = compute
        spectrum = spectrum if spectrum.ndim > 3 else spectrum[None, None]
        spectrum = layout.on_a_fast_grid(spectrum, maps.shape[-3:])
        self._plane_axis = layout.plane_axis(spectrum.shape[-3:])
        planes = self._in_planes(maps[:, :1] if maps.stride(1) == 0 else maps)  # a shared set, once
        if self._plane_axis not in packed:
            packed[self._plane_axis] = layout.packed(planes.swapaxes(0, 1))
        self._maps = packed[self._plane_axis]

        grid = self._in_planes(spectrum)[:, 0]
        z, y, x = map(plan, planes.shape[-3:], grid.shape[-3:])
        self._axes = (z, y, x)
        channels = len(grid)
        if self._plane_axis is not None and grid.shape[-1] == 1:
            self._passes = one_pass  # it takes the spectrum along ky, the same in every lane
            self._spectrum = layout.packed_spectrum(grid.swapaxes(-2, -1), (z, plan(1, 1), y))
        else:
            self._passes = three_passes
            self._spectrum = layout.packed_spectrum(grid, (z, y, x))
        # An odd width spreads the points of a line along z over the sets of the cache.
        width = max(x.length, LANES * layout.strips(x.extent)) | 1
        self._scratch_shape = (layout.strips(y.length), channels, z.length, width)

        self._points = len(maps) * channels * math.prod(a.parities * a.length for a in self._axes)
        groups = min(len(maps), 2 ** int(math.log2(max(1, self._points / _TASK_POINTS))))
        terms = len(maps) * y.parities
        self._groups = list(itertools.pairwise(terms * n // groups for n in range(groups + 1)))

    def __call__(self, images: Tensor, out: Tensor) -> None:
        """Both are (batch, component, z, y, x), on the grid of the maps."""
        source, target = self._in_planes(images), self._in_planes(out)

        def convolve(piece: tuple[slice, slice]) -> None:
            pacing.checkpoint()
            totals = self._sum_over_groups(layout.packed(source[piece]), self._maps[piece[1]])
            layout.unpack(target[piece], totals)

        # The threads share the pieces if there are enough, and else the groups of terms in each.
        pieces = self._pieces(len(source))
        are_enough = len(pieces) >= min(len(self._groups), self._compute.workers)
        list((self._compute.map if are_enough else map)(convolve, pieces))

    def _in_planes(self, values: Tensor) -> Array:
        return layout.in_planes(values.numpy(force=True), self._plane_axis)

    def _sum_over_groups(self, images: Array, maps: Array) -> Array:
        spare: list[Array] = []  # the system takes long to hand out a volume's worth of memory

        def sum_of(terms: tuple[int, int]) -> Array:
            try:
                part = spare.pop()
            except IndexError:
                part = layout.empty(images.shape)
            layout.numbers(part).fill(0)
            self._add(part, images, maps, terms)
            return part

        parts = self._compute.map(sum_of, self._groups)
        totals = next(parts)
        for part in parts:
            np.add(layout.numbers(totals), layout.numbers(part), out=layout.numbers(totals))
            spare.append(part)
        return totals

    def _add(self, totals: Array, images: Array, maps: Array, terms: tuple[int, int]) -> None:
        scratch = _scratch.of(self._scratch_shape)
        self._passes(totals, images, maps, self._spectrum, self._axes, terms, scratch)

    def _pieces(self, batch: int) -> list[tuple[slice, slice]]:
        """Members of the batch, and planes. Those that read the same maps follow each other."""
        count = math.ceil(_TASK_POINTS / self._points)
        neighbours = _PLANES_IN_A_CACHE_LINE if self._plane_axis == -1 else 1
        planes = min(neighbours * math.ceil(count / neighbours), len(self._maps))
        members = max(1, count // planes)
        return [
            (slice(member, member + members), slice(plane, plane + planes))
            for plane in range(0, len(self._maps), planes)
            for member in range(0, batch, members)
        ]


class _LatestScratch(threading.local):
    """Each thread keeps its last, which is then still in the cache."""

    _shape: Shape = ()

    def of(self, shape: Shape) -> Scratch:
        if shape != self._shape:
            strips, channels, depth, width = shape
            self._arrays = Scratch(
                lines=layout.empty((channels, strips * LANES)),
                hybrid=layout.empty(shape),
                odd_z=layout.empty((channels, depth, width)),
                odd_x=layout.empty((channels, width)),
                mixed=layout.empty((channels,)),
            )
            self._shape = shape
        return self._arrays


_scratch = _LatestScratch()
