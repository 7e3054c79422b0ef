"""The noise of a scan's channels, as the matrix that makes it white (the paper's Eq. 3)."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.notices import Notices

WHITE_VARIANCE = 2.0  # per complex sample, as after Gadgetron's NoiseAdjustGadget


@dataclass(frozen=True)
class Whitening:
    """`matrix` (whitened channel, channel) makes the noise white, of variance 2."""

    matrix: Array
    source: str  # scan, upstream or estimated
    covariance: Array | None = None  # (channel, channel) before whitening, where known
    warnings: Notices = ()

    def assumed_covariance(self) -> Array:
        """`covariance`; or for data that were whitened upstream, the one that `matrix` implies."""
        if self.covariance is not None:
            return self.covariance
        implied: Array = WHITE_VARIANCE * np.linalg.pinv(self.matrix.conj().T @ self.matrix)
        return implied
