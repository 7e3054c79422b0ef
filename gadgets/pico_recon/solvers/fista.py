"""FISTA (Beck and Teboulle, SIAM J Imaging Sci 2009), with restarts.

    x' = prox(y - s (M y - rhs)),    t' = (1 + √(1 + 4t²)) / 2,    y' = x' + (x' - x)(t - 1) / t'

The paper uses it for TV (section 3.2.3). The step s above 1, and the restart, which sets t to 1
when the momentum points uphill or the steps oscillate, are additions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..base.arrays import inner
from ..base.compiled import takes_compiled_form
from .progress import steps_until_next_check
from .prox import Prior, Projection, onto_discs
from .solution import Operator, Solution

STEP = 1.3  # with full momentum, the iteration is stable below 4 / 3
_LANES = 512  # partial sums, few enough to stay in the first-level cache
_PASSES = 12  # over the image, that torch takes for `_step_products`


@dataclass
class Iterate:
    """A batch of images, and the duals of the prox. `Fista` moves it on."""

    images: Tensor
    duals: Tensor
    momenta: list[Tensor] = field(default_factory=list)  # (t - 1) / t' of each step so far

    def copies(self, count: int) -> "Iterate":
        """A batch of `count` copies of this iterate, which holds one image."""
        return Iterate(torch.cat([self.images] * count), self.duals.repeat_interleave(count, 1))


class Fista:
    """argmin ½⟨x, normal(x)⟩ - Re⟨x, rhs⟩ + λ prior(x), for `normal` of norm 1 or less."""

    def __init__(self, normal: Operator, prior: Prior, support: Tensor, lambda_: float) -> None:
        self.normal = normal
        self.lambda_ = lambda_
        self.prox = prior(support, STEP * lambda_)
        self._prior, self._support = prior, support

    def with_lambda(self, lambda_: float) -> "Fista":
        return Fista(self.normal, self._prior, self._support, lambda_)

    def at_zero(self, like: Tensor) -> Iterate:
        return Iterate(torch.zeros_like(like), self.prox.zero_duals(len(like)))

    def descend(self, images: Tensor, rhs: Tensor) -> Tensor:
        """y - s (M y - rhs)."""
        return images.add(self.normal(images).sub_(rhs), alpha=-STEP)

    def solve(
        self,
        rhs: Tensor,
        iterate: Iterate,
        tolerance: float,
        max_iterations: int,
        project: Projection = onto_discs,
    ) -> Solution:
        """For a batch, starting from `iterate`.

        Each image is taken at the first step that is shorter than `tolerance` × its distance from
        the start. `project` replaces the prox's projection, so that a caller can record its inputs.
        """
        result, steps = iterate.images, self.steps(rhs, iterate, project)
        excess = torch.full_like(inner(rhs, rhs), torch.inf)  # each step's length over its goal
        needed = torch.zeros((), dtype=torch.int64, device=rhs.device)
        done, worst = 0, torch.inf
        while worst > 1 and done < max_iterations:
            count = steps_until_next_check(rhs.device, done, 1 / max(tolerance, 1e-30), worst)
            for images, length in itertools.islice(steps, min(count, max_iterations - done)):
                moving = excess > 1
                result = _where(moving, images, result)
                excess = torch.where(moving, (length / tolerance).nan_to_num(0, torch.inf), excess)
                needed += moving.any()
                done += 1
            worst = float(excess.max())
        return Solution(result, worst <= 1, int(needed))

    def steps(
        self, rhs: Tensor, iterate: Iterate, project: Projection = onto_discs
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The images after each step, and its length over their distance from the start."""
        start = extrapolated = iterate.images
        last_step = torch.zeros_like(start, memory_format=torch.contiguous_format)
        t = torch.ones_like(inner(rhs, rhs))
        while True:
            images = self.prox(self.descend(extrapolated, rhs), iterate.duals, project)
            squared_step, squared_distance, downhill, onward = _step_products(
                images, extrapolated, iterate.images, start, last_step
            )
            t_previous = torch.where((downhill < 0) | (onward < 0), 1, t)
            t = (1 + (1 + 4 * t_previous**2).sqrt()) / 2
            iterate.momenta.append((t_previous - 1) / t)
            extrapolated = _beyond(images, iterate.images, iterate.momenta[-1])
            iterate.images = images
            yield images, (squared_step / squared_distance).sqrt()


def _step_products(
    images: Tensor, extrapolated: Tensor, previous: Tensor, start: Tensor, last_step: Tensor
) -> Tensor:
    """⟨s, s⟩, ⟨d, d⟩, ⟨s, x' - x⟩ and ⟨s, `last_step`⟩, for s = x' - y and d = x' - `start`.

    It then writes s into `last_step`.
    """
    if takes_compiled_form(images, _PASSES * images[0].numel()):
        from .compiled_fista import step_products

        vectors = images, extrapolated, previous, start, last_step
        arrays = (torch.view_as_real(vector).flatten(1).numpy() for vector in vectors)
        sums = torch.zeros((4, len(images), _LANES), device="cpu")
        step_products(sums.numpy(), *arrays)
        return sums.sum(2).view(4, -1, *[1] * (images.ndim - 1))
    step, distance = images - extrapolated, images - start
    pairs = (step, step), (distance, distance), (step, images - previous), (step, last_step)
    products = torch.stack([inner(*pair) for pair in pairs])
    last_step.copy_(step)
    return products


def _beyond(images: Tensor, previous: Tensor, momentum: Tensor) -> Tensor:
    """x' + (x' - x) × momentum. Real arithmetic is the quicker."""
    now, before = torch.view_as_real(images), torch.view_as_real(previous)
    return torch.view_as_complex(torch.lerp(now, before, -momentum[..., None]))


def _where(moving: Tensor, images: Tensor, others: Tensor) -> Tensor:
    """A CPU can look at `moving` for nothing, and so save a copy."""
    if moving.device.type == "cpu" and moving.all():
        return images
    return torch.where(moving, images, others)
