"""What a reconstruction with coil maps adds to them: a solver for one encoding."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from ..base.notices import Notices
from ..encoding.coil_encoding import Encoding
from ..settings import ReconSettings
from ..solvers.solution import Solution
from ..variance.interface import Propagation


class Solver(Protocol):
    encoding: Encoding
    lambda_: float  # recon.lambda as used
    nbytes: int  # what it holds on its device, besides the coil maps
    has_closed_form: bool  # its variance is exact and quick

    def solve(self, rhs: Tensor) -> Solution:
        """From the adjoint image AᴴWb, (1, component, z, y, x)."""

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        """AᴴW(b - Ax), for the `solution` x of that `rhs`."""

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        """The passage of noise about that `solution`. `deviation` is the true σ."""


BuildSolver = Callable[[Encoding, ReconSettings], tuple[Solver, Notices]]
