"""What solvers take and give."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

Operator = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Solution:
    """A batch of images, and whether every one of them met its tolerance."""

    images: Tensor
    converged: bool = True
    iterations: int = 0
    residual: Tensor | None = None  # rhs - B · images, if CG solved for them
