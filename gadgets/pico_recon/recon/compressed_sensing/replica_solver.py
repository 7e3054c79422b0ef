"""The image of a replica's data, in as few steps as a pilot replica shows to be enough."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...base.lazy import lazy_property
from ...solvers.fista import Iterate
from ...solvers.heavy_ball import HeavyBall
from .problem import ScaledProblem

# Both are shares of the fully solved pilot's distance from the image. The first bounds the pilot's
# error, most of which is random and averages out of the map. The second bounds the error of that
# distance itself, which biases the map's level.
_NEAR_ENOUGH, _LEVEL_ERROR = 0.02, 0.005


@dataclass(frozen=True)
class ReplicaSolver:
    """The image of other data, with the λ' of `problem`, after so many `steps` from `start`."""

    problem: ScaledProblem
    start: Iterate
    steps: int
    by_heavy_ball: bool = False  # or by FISTA

    def __call__(self, rhs: Tensor) -> Tensor:
        return next(itertools.islice(self.images(rhs), self.steps - 1, None))

    def images(self, rhs: Tensor) -> Iterator[Tensor]:
        """After each step."""
        if self.by_heavy_ball:
            return self._heavy_ball.images(rhs)
        return (images for images, _ in self.problem.fista.steps(rhs, self.start.copies(len(rhs))))

    def adjoints(self, noise: Tensor) -> Tensor:
        return torch.stack([self.problem.encoding.adjoint(data) for data in noise])

    def residual(self, rhs: Tensor, image: Tensor) -> Tensor:
        """AᴴW (b - Ax), for one image."""
        encoding = self.problem.encoding
        return rhs - encoding.adjoint(encoding.forward(image[0])) / encoding.norm

    @lazy_property
    def _heavy_ball(self) -> HeavyBall:
        return HeavyBall(self.problem.fista, self.problem.rhs, self.start)


def quickest(full: ReplicaSolver, noisy: Tensor, replica: Tensor) -> ReplicaSolver:
    """The first solver that nearly gives the `replica`, which `full` made from `noisy`."""
    image = full.start.images
    distance = (replica - image).norm()
    for by_heavy_ball in (True, False):
        solver = dataclasses.replace(full, by_heavy_ball=by_heavy_ball)
        for steps, found in zip(range(1, full.steps), solver.images(noisy), strict=False):
            error, level_error = (found - replica).norm(), (found - image).norm() - distance
            if error <= _NEAR_ENOUGH * distance and level_error.abs() <= _LEVEL_ERROR * distance:
                return dataclasses.replace(solver, steps=steps)
    return full
