"""The system (M + λ'I) x = rhs for CG: whole, or in slabs of planes that M does not couple.

Whole readouts make the planes along x independent, and so does a stack of equal stars or spirals
along z. A slab of a few planes stays in a CPU's cache through all its iterations, needs only the
box around its own support, and stops as soon as it has converged. Threads take whole slabs.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..encoding.coil_encoding import Encoding, bounding_box
from ..encoding.convolution import CoilConvolution
from ..solvers.cg import Relaxation, conjugate_gradients
from ..solvers.circulant import CirculantPreconditioner
from ..solvers.solution import Operator, Solution

# Points of the FFTs' grid, over all the coils. A product then takes about a millisecond, which is
# several times what Python adds to an iteration.
_SLAB_POINTS = 1 << 19


def system_of(encoding: Encoding, shift: float, inverse_diagonal: Tensor) -> "System | Slabs":
    """`shift` is λ', and `inverse_diagonal` is 1 / diag(M + λ'I), or 0 off the support."""
    if encoding.field:
        # It mixes voxels along any axis, and moves the samples in k-space by place, so that a
        # filter there would slow CG down.
        return System(encoding.normal, shift, inverse_diagonal)
    normal = encoding.convolutions[0]
    extent, lengths = normal.maps.shape[-3:], normal.spectrum.shape[-3:]
    independent = [axis for axis in SPACE if lengths[axis] == 1]
    # A GPU is quickest with everything at once.
    is_on_cpu = encoding.compute.device.type == "cpu"
    if independent and min(extent) > 1 and is_on_cpu:
        axis = independent[0]
        points = len(normal.maps) * math.prod(map(max, extent, lengths))
        count = min(extent[axis], points // _SLAB_POINTS)
        if count > 1:
            return Slabs(encoding, shift, inverse_diagonal, axis, count)
    return System(encoding.normal, shift, _preconditioner(normal, shift, inverse_diagonal))


@dataclass(frozen=True)
class System:
    normal: Operator
    shift: float
    preconditioner: Tensor | Operator
    nbytes = 0  # beyond those of the encoding and of a few images

    def solve(
        self, rhs: Tensor, tolerance: float, max_iterations: int, relaxation: Relaxation | None
    ) -> Solution:
        return conjugate_gradients(
            lambda x: self.normal(x).add_(x, alpha=self.shift),
            rhs,
            self.preconditioner,
            tolerance,
            max_iterations,
            relaxation,
        )


class Slabs:
    """About `count` systems along `axis`. Each has that axis first, as (plane, row, column)."""

    def __init__(
        self, encoding: Encoding, shift: float, inverse_diagonal: Tensor, axis: int, count: int
    ) -> None:
        self._axis, self._compute = axis, encoding.compute
        support = self._planes_first(encoding.support).any(0)
        maps, diagonal = self._planes_first(encoding.maps), self._planes_first(inverse_diagonal)
        spectrum = self._planes_first(encoding.convolutions[0].spectrum)

        def box_of(start: int, stop: int) -> tuple[slice, ...]:
            planes, *others = bounding_box(support[start:stop])
            return (slice(start + planes.start, start + planes.stop), *others)

        def system(box: tuple[slice, ...]) -> System:
            whole = tuple(slice(0, side.stop - side.start) for side in box)
            normal = CoilConvolution(_inside(maps, box), whole, spectrum, encoding.compute)
            own_diagonal = _inside(diagonal, box).contiguous()
            return System(normal, shift, _preconditioner(normal, shift, own_diagonal))

        filled = bounding_box(support)[0]
        cuts = [filled.start + (filled.stop - filled.start) * n // count for n in range(count + 1)]
        ranges = [(a, b) for a, b in itertools.pairwise(cuts) if support[a:b].any()]
        self._boxes = list(itertools.starmap(box_of, ranges))
        self._systems = list(self._compute.map(system, self._boxes))
        # The compiled product keeps a copy of each slab's coil maps.
        self.nbytes = sum(_inside(maps, box).nbytes for box in self._boxes)

    def solve(
        self, rhs: Tensor, tolerance: float, max_iterations: int, relaxation: Relaxation | None
    ) -> Solution:
        """Each slab meets the `tolerance` by itself, and so the whole image does."""
        images, residual = torch.zeros_like(rhs), rhs.clone()

        def solve(slab: tuple[tuple[slice, ...], System]) -> tuple[bool, int]:
            box, system = slab
            source, target, rest = (
                _inside(self._planes_first(whole), box) for whole in (rhs, images, residual)
            )
            found = system.solve(source.contiguous(), tolerance, max_iterations, relaxation)
            assert found.residual is not None
            target.copy_(found.images)
            rest.copy_(found.residual)
            return found.converged, found.iterations

        slabs = zip(self._boxes, self._systems, strict=True)
        converged, iterations = zip(*self._compute.map(solve, slabs), strict=True)
        return Solution(images, all(converged), max(iterations), residual)

    def _planes_first(self, values: Tensor) -> Tensor:
        return values.movedim(self._axis, -3)


def _inside(values: Tensor, box: tuple[slice, ...]) -> Tensor:
    planes, rows, columns = box
    return values[..., planes, rows, columns]


def _preconditioner(
    normal: CoilConvolution, shift: float, inverse_diagonal: Tensor
) -> Tensor | Operator:
    if not shift:  # M may be singular, and a filter would then choose another solution
        return inverse_diagonal
    return CirculantPreconditioner(
        normal.maps, normal.box, normal.spectrum, shift, inverse_diagonal
    )
