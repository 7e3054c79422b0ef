"""What a slow change of level and a small rotation add to the difference of two repetitions."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .motion import gradient

VOXELS_PER_TERM = 25  # so that the fit takes at most 2% from the spread of independent voxels
DRIFT_DEGREE = 4  # of the polynomial; it follows a change of level over a quarter of the object


class Fitted(NamedTuple):
    rest: Array  # of the difference, at the chosen voxels
    gain: Array  # the change of level there
    terms: int
    turned: (
        float  # the power of the difference that only a rotation explains, over that of the rest
    )


def without_drift(difference: Array, mean: Array, claimed: Array, chosen: Array) -> Fitted:
    """The difference at the `chosen` voxels, less what is fitted to it.

    The model is a smooth change of level times the image, plus the image's gradient times a
    displacement that is linear in position, which describes a small rotation.
    """
    places = np.unravel_index(chosen, mean.shape)
    axes = [axis for axis, place in enumerate(places) if np.ptp(place) > 0]
    positions = [2 * (places[a] - places[a].min()) / np.ptp(places[a]) - 1 for a in axes]
    level = mean.flat[chosen]
    gradients = [gradient(mean, axis).flat[chosen] for axis in axes]

    affordable = len(chosen) // VOXELS_PER_TERM
    turns = [slope * position for slope in gradients for position in positions]
    motion = gradients + turns
    if len(motion) > affordable // 2:
        motion, turns = [], []
    degree = max(
        degree
        for degree in range(DRIFT_DEGREE + 1)
        if degree <= 1 or math.comb(degree + len(axes), degree) + len(motion) <= affordable
    )
    drift = np.stack(_monomials(positions, degree))

    weights = 1 / claimed.flat[chosen]
    terms = np.vstack([drift * level, *motion]) * weights
    target = difference.flat[chosen] * weights
    fit, rank = _least_squares(terms, target)
    rest = target - fit @ terms
    unturned = terms[: len(terms) - len(turns)]
    rest_unturned = target - _least_squares(unturned, target)[0] @ unturned
    turned = float(np.sum(rest_unturned**2) / np.sum(rest**2) - 1) if rest.any() else 0.0
    return Fitted(rest / weights, fit[: len(drift)] @ drift, rank, turned)


def _least_squares(terms: Array, target: Array) -> tuple[Array, int]:
    """The factors of the `terms` (term, voxel), and how many of them are independent."""
    fit, _, rank, _ = np.linalg.lstsq(terms @ terms.T, terms @ target, rcond=None)
    return fit, int(rank)


def _monomials(positions: list[Array], degree: int) -> list[Array]:
    return [
        math.prod(factors, start=np.ones_like(positions[0]))
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(positions, order)
    ]
