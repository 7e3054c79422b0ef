"""One reconstruction, scaled so that M has norm 1 and the adjoint image a peak of 1."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from ...encoding.coil_encoding import Encoding
from ...solvers.fista import Fista
from ...solvers.solution import Solution


@dataclass(frozen=True)
class ScaledProblem:
    encoding: Encoding
    fista: Fista
    rhs: Tensor  # AᴴWb / peak, (1, component, z, y, x)
    peak: float
    tolerance: float
    max_iterations: int

    @property
    def image_unit(self) -> float:
        """The image is this times what `fista` finds."""
        return self.peak / self.encoding.norm

    def solve(self) -> Solution:
        start = self.fista.at_zero(self.rhs)
        found = self.fista.solve(self.rhs, start, self.tolerance, self.max_iterations)
        return dataclasses.replace(found, images=found.images * self.image_unit)
