"""Products with the Jacobian of a function that is evaluated only once."""

import torch
from torch import Tensor

from ..errors import InputError
from ..solvers.solution import Operator


class Jacobian:
    """J of `function` at `point`, as a real-linear map. Products take and give batches.

    Reverse differentiation gives Jᵀ, which is linear; differentiating that gives J.
    """

    def __init__(self, function: Operator, point: Tensor) -> None:
        with torch.enable_grad():
            self._input = point.detach().requires_grad_()
            self._output = function(self._input)
            self._cotangent = torch.zeros_like(self._output, requires_grad=True)
            try:
                (self._pulled_back,) = torch.autograd.grad(
                    self._output, self._input, self._cotangent, create_graph=True
                )
            except RuntimeError as error:
                if "grad" not in str(error) and "graph" not in str(error):
                    raise
                raise InputError(
                    f"torch cannot differentiate the reconstruction: {error}"
                ) from None

    def forward(self, changes: Tensor) -> Tensor:
        return _products(self._pulled_back, self._cotangent, changes)

    def transposed(self, changes: Tensor) -> Tensor:
        return _products(self._output, self._input, changes)


def _products(output: Tensor, argument: Tensor, batch: Tensor) -> Tensor:
    return torch.stack(
        [torch.autograd.grad(output, argument, item, retain_graph=True)[0] for item in batch]
    )
