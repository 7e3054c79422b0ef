"""What the signal models take and give. Arrays of frames are (frame, voxel)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array

# The spread of 1/R is 1 + 4ε² times its first order, where ε is the relative error of R. So this
# is the largest ε at which an error bar is within 5%.
LARGEST_RELATIVE_ERROR = math.sqrt(0.05 / 4)
# From this SNR on, a phase's spread is within 4% of 1/SNR. Noise alone has it once in 3,000 voxels.
LEAST_SNR = 4.0


@dataclass(frozen=True)
class Echoes:
    """How the frames were made."""

    times: Array  # (frame,) in ms
    is_reversed: Array  # (frame,): the direction of its readouts
    channels: int = 1  # whose noise adds up in the magnitude, as in a root sum of squares

    def alternating(self) -> "Echoes":
        """The same, with every second one read backwards."""
        return replace(self, is_reversed=np.argsort(np.argsort(self.times)) % 2 == 1)

    @property
    def span(self) -> float:
        return float(np.ptp(self.times))

    @property
    def unit_times(self) -> Array:
        """From 0 to 1."""
        scaled: Array = (self.times - self.times.min()) / self.span
        return scaled


@dataclass(frozen=True)
class Curve:
    """The best fit in each voxel."""

    value: Array  # (voxel,)
    slopes: Array  # (frame, voxel): ∂value/∂Re y + i ∂value/∂Im y
    misfit: Array  # (voxel,): the norm of the residual, in units of the noise
    freedom: Array  # (voxel,): the real numbers that were fitted, less the parameters
    is_sound: Array  # (voxel,)
