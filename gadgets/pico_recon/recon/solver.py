"""What a reconstruction with coil maps adds to them: a solver for one encoding."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from ..base.notices import Notices
from ..encoding.interface import Encoding
from ..settings import ReconSettings
from ..solvers.solution import Solution
from ..variance.interface import Propagation


class Solver(Protocol):
    encoding: Encoding
    lambda_: float  # recon.lambda as used
    linear: bool  # then its noise does not depend on the data

    @property
    def nbytes(self) -> int:
        """What it holds on its device, besides the coil maps."""

    @property
    def has_closed_form(self) -> bool:
        """Its variance is exact and quick."""

    def solve(self, rhs: Tensor) -> Solution:
        """From the adjoint image AᴴWb, (1, z, y, x)."""

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        """AᴴW(b - Ax), (1, z, y, x), for the `solution` x of that `rhs`."""

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        """The passage of noise about that `solution`. `deviation` is the true σ."""


BuildSolver = Callable[[Encoding, ReconSettings], tuple[Solver, Notices]]
