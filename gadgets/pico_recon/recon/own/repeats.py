"""Replicas of a nonlinear method f that spread as true repeats of the scan would.

    replica = f(b - β (b - Ax) + noise)

The centre lies between the data b, which hold noise already, and the fitted data Ax, which have
lost detail. β is the share of the residual that is noise, as for compressed sensing.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...encoding.coil_encoding import Encoding
from ...solvers.solution import Operator
from .scale import Scale


@dataclass(frozen=True)
class OwnRepeats:
    """`Repeats` about the data `centre` (coil, sample). `deviation` is the true σ."""

    function: Operator
    encoding: Encoding
    scale: Scale
    deviation: float
    is_circular: bool  # then both parts of the image count, and the map is that of a bright voxel
    centre: Tensor
    beta: float = 0.0
    corrects_level = True  # a method that removes little noise leaves it in Ax

    def magnitudes(self, noise: Tensor) -> Tensor:
        images = torch.stack([self.function(self.centre + self.deviation * n) for n in noise])
        return (images / math.sqrt(2) if self.is_circular else images.abs()) / self.deviation

    def of_replica(self, noise: Tensor) -> "OwnRepeats":
        data = self.centre + self.deviation * noise[0]
        residual = self._residual(data, self.function(data))
        return dataclasses.replace(self, centre=data - self.beta * residual)

    def recentred(self, image: Tensor, pilot: Tensor) -> "OwnRepeats":
        """From the measured data as the centre, their `image`, and noise for a trial replica."""
        noisy = self.centre + self.deviation * pilot[0]
        residual = self._residual(self.centre, image)
        change = self._residual(noisy, self.function(noisy)) - residual
        # What no image can explain hardly reaches the image, so the adjoint takes it out.
        share = self.encoding.adjoint(change).norm() / self.encoding.adjoint(residual).norm()
        beta = float(share.nan_to_num(0).clamp_max(1))
        return dataclasses.replace(self, centre=self.centre - beta * residual, beta=beta)

    def _residual(self, data: Tensor, image: Tensor) -> Tensor:
        return data - self.encoding.forward(self.scale.undone(image)[None])
