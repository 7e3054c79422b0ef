"""What a few calls of a method f show, with data b and noise n.

random:       f(b) differs from one call to the next
linear here:  f(b + in) - f(b) = i (f(b + n) - f(b)), which no term of second order obeys
linear:       that, and f(n) = f(b + n) - f(b), so other data have the same noise map
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...base.errors import InputError
from ...solvers.solution import Operator
from .method import MethodHangs

# Of the change that noise makes. It is half the default target, and well above what a converged
# solver leaves.
NEGLIGIBLE = 0.005
# Against float32's rounding and a solver's tolerance, the test's noise is at least this share of
# the data.
_LEAST_NOISE = 1e-3
_ROUNDING = 1e-5  # of the image: threads and GPUs may add in another order each time


@dataclass(frozen=True)
class Traits:
    is_random: bool
    nonlinearity: float  # at these data, over the change that noise makes
    is_linear: bool


def noise_level(data: Tensor, noise: Tensor, deviation: float) -> float:
    """The σ of the tests, for `noise` with σ² = 1 and the true `deviation`."""
    return max(deviation, _LEAST_NOISE * float(data.norm() / noise.norm()))


def traits_of(
    name: str,
    function: Operator,
    data: Tensor,
    images: tuple[Tensor, Tensor],
    noise: Tensor,
    deviation: float,
) -> Traits:
    """`images` are from two calls with the `data`."""
    image, level = images[1], noise_level(data, noise, deviation)
    change = function(data + level * noise) - image
    size = float(change.norm())
    if size == 0:
        raise InputError(f"the image of the method {name} does not change with the data")
    turned = function(data + 1j * level * noise) - image
    nonlinearity = float((turned - 1j * change).norm()) / size
    # A third image, after other data, shows a method that remembers its last call.
    others = images[0], function(data)
    is_random = any(differ(image, other, size * deviation / level) for other in others)
    is_linear = False
    if nonlinearity < NEGLIGIBLE and not is_random:
        with tolerating_failure():  # it may need an object in its data
            is_linear = float((function(level * noise) - change).norm()) < NEGLIGIBLE * size
    return Traits(is_random, nonlinearity, is_linear)


def differ(first: Tensor, second: Tensor, noise_norm: float) -> bool:
    """Whether two images do by more than rounding, and than a negligible share of their noise."""
    allowed = max(NEGLIGIBLE * noise_norm, _ROUNDING * float(first.norm()))
    return float((first - second).norm()) > allowed


def is_same_operator(first: Tensor | None, second: Tensor | None) -> bool:
    """From two images of the same noise. A built-in method has none, and never changes."""
    return first is None or second is None or not differ(first, second, float(first.norm()))


def is_adjoint(transposed: Operator, noise: Tensor, images: Tensor, probes: Tensor) -> bool:
    """Whether ⟨R n, v⟩ = ⟨n, `transposed`(v)⟩ for every pair, where `images` are R n."""
    pulled_back = torch.stack([transposed(probe) for probe in probes])
    expected, found = _products(images, probes), _products(noise, pulled_back)
    return bool((found - expected).norm() < NEGLIGIBLE * expected.norm())


def _products(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of every pair from two batches."""
    return first.flatten(1).to(torch.complex128) @ second.flatten(1).to(torch.complex128).mH


@contextlib.contextmanager
def tolerating_failure() -> Iterator[None]:
    """For a test that a sound method may fail with an error."""
    try:
        yield
    except MethodHangs:
        raise
    except InputError:
        pass
