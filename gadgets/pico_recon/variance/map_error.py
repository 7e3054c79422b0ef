"""The squared error that is left in a smoothed map, and how uncertain that figure is.

Stein's estimate, (Ka - a)² + 2 e·Ke - e², is a small difference of large terms. After a few probes
its own error is several times the squared error that it measures. That comes from the finest
detail, where the probes' error is largest and the true map has least to show. So where the smoothed
map has no fine detail, the estimate is taken for the means of small blocks, and whatever detail the
map has there is counted as error. Rims and edges are still measured voxel by voxel.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .smoothing import cross_term

# Structure such as that of the coils scales with the image, so a block spans at most this share of
# the support along an axis. Against dense solves, twice as much began to hide errors.
_BLOCK_SHARE = 1 / 20
_LONGEST_SIDE = 6  # voxels
_CONTRADICTION = 2  # standard errors by which the plain estimate must exceed that from blocks
# The true error may be this many times the reported one, and that many standard deviations above
# its sample. Gaussian errors would go further once in 100,000 checks; real ones have longer tails.
_OVER_REPORTED, _RARE = 1.3, 4.3
# The next two values are empirical.
_SMALLEST_OBJECT = 1 / 3  # of the map: a disc that spans two thirds of the view
# Of the voxels: the fewest that are taken to hold the error. In a large map, fewer are the noisiest
# of a wide range, whose quieter parts set the error. So from 5,400 voxels on there is no allowance.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class Residuals:
    """Images (z, y, x), scaled so that their sums of squares are errors of the noise map."""

    change: Tensor  # Ka - a
    error: Tensor  # e, the error sample
    smoothed_error: Tensor  # Ke
    diagonal: Tensor  # K_kk, which is not scaled
    opposite_covariance: bool


@dataclass(frozen=True)
class SquaredError:
    value: float
    standard_error: float


def by_voxels(residuals: Residuals) -> SquaredError:
    terms = _stein_terms(residuals)
    return SquaredError(max(_total(terms), _noise_left(residuals)), _standard_error(terms))


def by_blocks(
    residuals: Residuals, detail: Tensor, scrambled: tuple[Tensor, Tensor], inside: Tensor
) -> SquaredError:
    """For coloured probes, with `inside` (z, y, x) the voxels that count.

    `detail` is Ka less its local mean. `scrambled` is e with random signs, and K of that: it has
    the variance of e without its covariance. All are scaled like the `residuals`.
    """
    terms = _stein_terms(residuals)
    plain = SquaredError(_total(terms), _standard_error(terms))
    blocks = _Blocks(inside)
    # A block is smooth if its detail costs less than the uncertainty of measuring it would.
    is_smooth = blocks.mean(detail**2) < plain.standard_error / inside.sum()
    sharp_terms = terms * ~blocks.on_voxels(is_smooth)

    # Each of the three terms of Stein's estimate, for the blocks' means. Between voxels the true
    # error has the opposite covariance of e, so its term is twice that without any, less e's.
    error, change = residuals.error, residuals.change
    cross = 2 * blocks.product(*scrambled) - blocks.product(error, residuals.smoothed_error)
    noise = 2 * blocks.mean(error**2) - blocks.product(error, error)
    block_terms = (blocks.product(change, change) + 2 * cross - noise) * is_smooth

    value = _total(sharp_terms) + _total(block_terms) + _total(blocks.sum(detail**2) * is_smooth)
    least = max(_noise_left(residuals), plain.value - _CONTRADICTION * plain.standard_error)
    uncertainty = math.hypot(_standard_error(sharp_terms), math.sqrt(_total(block_terms**2)))
    return SquaredError(max(value, least), uncertainty)


def allowance_for_few_voxels(error_sample: Tensor, comes_in_pairs: bool) -> float:
    """A factor for a small map's error, so that it holds despite chance, in the object too.

    The true error and its sample are two draws, each with n degrees of freedom, so the logarithm of
    their ratio scatters by 1 / √n. A standard error does not show that: it is small whenever the
    sample happens to be. For n equal Gaussian errors, (Σe²)² / Σe⁴ is n / 3.

    `error_sample` is scaled like `Residuals`. Two voxels of one colour have their errors in pairs.
    """
    squares = error_sample.double() ** 2
    fourth_powers = _total(squares**2)
    if not fourth_powers > 0:
        return 1.0
    voxels = 3 * _total(squares) ** 2 / fourth_powers
    voxels = max(voxels, _LEAST_SHARE * int(squares.count_nonzero()))
    freedom = _SMALLEST_OBJECT * voxels / (2 if comes_in_pairs else 1)
    return max(1.0, math.exp(_RARE / math.sqrt(max(freedom, 1))) / _OVER_REPORTED)


def _stein_terms(r: Residuals) -> Tensor:
    cross = cross_term(r.error, r.smoothed_error, r.diagonal, r.opposite_covariance)
    return r.change**2 + 2 * cross - r.error**2


def _noise_left(residuals: Residuals) -> float:
    return _total(residuals.smoothed_error**2)


def _standard_error(terms: Tensor) -> float:
    """Each Σ_kl adds error to both k and l, so the sum has twice the variance of its terms."""
    return math.sqrt(2 * _total(terms.double() ** 2))


def _total(values: Tensor) -> float:
    return float(values.sum(dtype=torch.float64))


class _Blocks:
    """Sums over the voxels of `inside` (z, y, x) in each block, of images that are 0 elsewhere."""

    def __init__(self, inside: Tensor) -> None:
        self._shape = inside.shape
        extent = [int(inside.movedim(axis, 0).flatten(1).any(1).sum()) for axis in range(3)]
        self._sides = [min(max(1, round(_BLOCK_SHARE * n)), _LONGEST_SIDE) for n in extent]
        self._counts = self.sum(inside.float()).clamp_min(1)

    def sum(self, values: Tensor) -> Tensor:
        return torch.nn.functional.avg_pool3d(
            values[None], self._sides, ceil_mode=True, divisor_override=1
        )[0]

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self._counts

    def product(self, first: Tensor, second: Tensor) -> Tensor:
        """The sum of first · second, after each is replaced by its block's mean."""
        return self.sum(first) * self.mean(second)

    def on_voxels(self, values: Tensor) -> Tensor:
        for axis, (side, size) in enumerate(zip(self._sides, self._shape, strict=True)):
            values = values.repeat_interleave(side, axis).narrow(axis, 0, size)
        return values
