"""Products Jv and Jᵀu with the Jacobian J = ∂f/∂b of a function that is evaluated only once.

Reverse differentiation gives Jᵀu. That is linear in u, so differentiating it with respect to u
gives Jv. The paper's section 2.2.5 uses such products for nonlinear reconstructions.
"""

import functools

import torch
from torch import Tensor

from ..base.errors import InputError
from ..solvers.solution import Operator


class Jacobian:
    """J of `function` at `point`, as a real-linear map. Products take and give batches.

    The graph of `function` stays in memory for as long as this object does.
    """

    def __init__(self, function: Operator, point: Tensor) -> None:
        with torch.enable_grad():
            self._input = point.detach().requires_grad_()
            try:
                self._output = function(self._input)
                self._cotangent = torch.zeros_like(self._output, requires_grad=True)
                (self._pulled_back,) = torch.autograd.grad(
                    self._output, self._input, self._cotangent, create_graph=True
                )
            except RuntimeError as error:
                if "grad" not in str(error) and "graph" not in str(error):
                    raise
                raise InputError(
                    f"torch cannot differentiate the reconstruction; try the estimator pmr: {error}"
                ) from None

    def forward(self, changes: Tensor) -> Tensor:
        return _products(self._pulled_back, self._cotangent, changes)

    def transposed(self, changes: Tensor) -> Tensor:
        return _products(self._output, self._input, changes)


def _products(output: Tensor, argument: Tensor, batch: Tensor) -> Tensor:
    if not output.requires_grad:  # a step without a second derivative has cut the graph
        return argument.new_zeros((len(batch), *argument.shape))
    grad = functools.partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    return torch.stack([grad(output, argument, item)[0] for item in batch])
