"""Automatic differentiation through steps whose Jacobian is known and symmetric: Jᵀu = Ju.

torch then keeps only what that Jacobian needs, and not every temporary of the step. This addition
to the paper saves memory and leaves the derivative as it is.
"""

from typing import Any

import torch
from torch import Tensor

from .solution import Operator


def with_jacobian(argument: Tensor, value: Tensor, jacobian: Operator) -> Tensor:
    """`value`, with `jacobian` recorded as its derivative with respect to `argument`.

    `jacobian` must be symmetric. It need only be linear over the real numbers.
    """
    if not (argument.requires_grad and torch.is_grad_enabled()):
        return value
    result: Tensor = _SymmetricStep.apply(argument, [value], jacobian)  # type: ignore[no-untyped-call]
    return result


def self_adjoint(operator: Operator, argument: Tensor) -> Tensor:
    """operator(argument), for a Hermitian operator, which is its own Jacobian."""
    return with_jacobian(argument, operator(argument.detach()), operator)


class _SymmetricStep(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, argument: Tensor, value: list[Tensor], jacobian: Operator) -> Tensor:
        context.jacobian = jacobian
        return value.pop()  # in a list, or torch would take it for an input

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return self_adjoint(context.jacobian, gradients[0]), None, None
