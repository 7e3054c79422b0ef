"""The quieter parts of a noise map with a wide range.

A norm over the map sees only its noisiest voxels. In a phase image those are the background, with
1,000 times the noise of the object. So each quieter part is smoothed and assessed by itself.
"""

import math

import torch
from torch import Tensor

# A part holds the voxels with under half the mean variance of the one before. One absolute error
# is then at most √2 times as large a share in any voxel as in the last part that holds it.
_STEP = 2
SMALLEST_PART = 100  # voxels; empirical: fewer are too few to cross-validate
_SMALLEST_SHARE = 0.02  # of the map; a smaller part is a few stray voxels, and no object


def nested_parts(variance: Tensor, delivered: Tensor) -> list[Tensor]:
    """Masks (z, y, x): `delivered`, and ever quieter parts of it, by a rough `variance`."""
    parts = [delivered]
    smallest = max(SMALLEST_PART, _SMALLEST_SHARE * int(delivered.sum()))
    while True:
        quieter = parts[-1] & (variance < _mean(variance, parts[-1]) / _STEP)
        if int(quieter.sum()) < smallest:
            return parts
        parts.append(quieter)


def whole_map(variance: Tensor, delivered: Tensor) -> list[Tensor]:
    """In place of `nested_parts`, where the object is known to hold the noisiest voxels."""
    return [delivered]


def quietest_level(variance: Tensor, delivered: Tensor) -> float:
    """The noise in the quietest part, over that in the whole map. It is 1 for a narrow range."""
    whole, *quieter = nested_parts(variance, delivered)
    if not quieter:
        return 1.0
    return math.sqrt(_mean(variance, quieter[-1]) / _mean(variance, whole))


def _mean(values: Tensor, part: Tensor) -> Tensor:
    return (values * part).sum(dtype=torch.float64) / part.sum()
