"""What a slow change of level and a small rotation add to the difference of two repetitions."""

import itertools
import math

import numpy as np

from ...base.arrays import Array
from .motion import gradient

VOXELS_PER_TERM = 25  # so that the fit takes at most 2% from the spread of independent voxels
DRIFT_DEGREE = 4  # of the polynomial; it follows a change of level over a quarter of the object


def without_drift(
    difference: Array, mean: Array, claimed: Array, chosen: Array
) -> tuple[Array, Array, int]:
    """At the chosen voxels: the rest of the difference, the change of level, and the terms fitted.

    The model is a smooth change of level times the image, plus the image's gradient times a
    displacement that is linear in position, which describes a small rotation.
    """
    places = np.unravel_index(chosen, mean.shape)
    axes = [axis for axis, place in enumerate(places) if np.ptp(place) > 0]
    positions = [2 * (places[a] - places[a].min()) / np.ptp(places[a]) - 1 for a in axes]
    level = mean.flat[chosen]
    gradients = [gradient(mean, axis).flat[chosen] for axis in axes]

    affordable = len(chosen) // VOXELS_PER_TERM
    motion = [slope * factor for slope in gradients for factor in _monomials(positions, 1)]
    if len(motion) > affordable // 2:
        motion = []
    degree = max(
        degree
        for degree in range(DRIFT_DEGREE + 1)
        if degree <= 1 or math.comb(degree + len(axes), degree) + len(motion) <= affordable
    )
    drift = np.stack(_monomials(positions, degree))

    weights = 1 / claimed.flat[chosen]
    terms = np.vstack([drift * level, *motion]) * weights
    target = difference.flat[chosen] * weights
    fit, _, rank, _ = np.linalg.lstsq(terms @ terms.T, terms @ target, rcond=None)
    return (target - fit @ terms) / weights, fit[: len(drift)] @ drift, int(rank)


def _monomials(positions: list[Array], degree: int) -> list[Array]:
    return [
        math.prod(factors, start=np.ones_like(positions[0]))
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(positions, order)
    ]
