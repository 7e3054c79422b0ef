"""The quieter parts of a noise map with a wide range.

A norm over the map sees only its noisiest voxels. In a phase image those are the background, with
1,000 times the noise of the object. So each quieter part is smoothed and assessed by itself.
"""

import torch
from torch import Tensor

_STEP = 4  # in the variance: a part holds the voxels with under half the noise of the one before
SMALLEST_PART = 100  # voxels; empirical: fewer are too few to cross-validate
_SMALLEST_SHARE = 0.02  # of the map; a smaller part is a few stray voxels, and no object


def nested_parts(variance: Tensor, delivered: Tensor) -> list[Tensor]:
    """Masks (z, y, x): `delivered`, and ever quieter parts of it, by a rough `variance`."""
    parts = [delivered]
    smallest = max(SMALLEST_PART, _SMALLEST_SHARE * int(delivered.sum()))
    while True:
        mean = (variance * parts[-1]).sum(dtype=torch.float64) / parts[-1].sum()
        quieter = parts[-1] & (variance < mean / _STEP)
        if int(quieter.sum()) < smallest:
            return parts
        parts.append(quieter)
