"""FISTA's fixed point for data near some that are solved, in fewer and cheaper steps.

    x = prox(z),    z' = z + a (x - s (M x - rhs) - z) + b (z - z_before)

With a = 1 and b = 0 this is the plain proximal gradient step. The momentum acts on the prox's input
z, so the prox keeps its step s and the fixed point stays the same, while a grows to 3. The weights
are those of Brakhage's ν-method, with which the error of a linear problem is a Jacobi polynomial.

Convergence is proved only for a linear prox, and a prox that lags, as TV's does, makes a long run
diverge. So a caller must check the number of steps against `Fista`.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .fista import STEP, Fista, Iterate
from .prox import onto_discs

# The error along an eigenvector falls as steps^(-2ν), and starts to fall later for a larger ν.
# From 1.25 to 2, the steps to an error of a few percent differ by about a tenth.
_NU = 1.5
_LARGEST_EIGENVALUE = 4 / 3  # that of the plain step is at most s; this has FISTA's margin


class HeavyBall:
    """It starts from `solved`, which is one image, that of `rhs`."""

    def __init__(self, fista: Fista, rhs: Tensor, solved: Iterate) -> None:
        self._fista = fista
        self._target, self._duals = fista.descend(solved.images, rhs), solved.duals.clone()
        images = fista.prox(self._target, self._duals, onto_discs)
        self._first_descent = fista.descend(images, torch.zeros_like(rhs))  # the same for any data

    def images(self, rhs: Tensor) -> Iterator[Tensor]:
        """For a batch, after each step."""
        duals = self._duals.repeat_interleave(len(rhs), 1)
        target, velocity = torch.cat([self._target] * len(rhs)), torch.zeros_like(rhs)
        descent = self._first_descent + STEP * rhs
        for a, b in _weights():
            _advance(target, velocity, descent, a, b)
            images = self._fista.prox(target, duals, onto_discs)
            yield images
            descent = self._fista.descend(images, rhs)


def _advance(target: Tensor, velocity: Tensor, descent: Tensor, a: float, b: float) -> None:
    """From z to z', in place. Real arithmetic is the quicker."""
    target, velocity, descent = map(torch.view_as_real, (target, velocity, descent))
    target += velocity.mul_(b).add_(descent.sub_(target), alpha=a)


def _weights() -> Iterator[tuple[float, float]]:
    """a and b, for one step after another."""
    for k in itertools.count(1):
        shared = (2 * k + 2 * _NU - 1) / ((k + 2 * _NU - 1) * (2 * k + 4 * _NU - 1))
        a = shared * 4 * (k + _NU - 1) / _LARGEST_EIGENVALUE
        b = shared * (k - 1) * (2 * k - 3) / (2 * k + 2 * _NU - 3)
        yield a, b
