"""The noise that an estimator finds in imaging data, and how far its SNR can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice
from ..encoding.noise import Whitening
from .whitening import whitening

_STANDARD_ERRORS = 3
DROOP = 1.05  # Siemens' filters lower the noise by up to this factor at the end of the passband


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise as the imaging data show it. Factors are on the standard deviation."""

    covariance: Array  # (channel, channel)
    samples: float  # roughly the number of independent samples behind the estimate
    excess: float  # the most by which signal may have raised it; infinite if that is not known
    shortfall: float = 1.0  # the most by which a receiver's stop band may have lowered it
    precise: bool = False  # even faint signal was kept out of most combinations of channels
    noiseless: bool = False  # the data hold no noise, so `covariance` is only leftover signal
    is_rounding: bool = False  # `covariance` is no larger than the rounding error of the signal
    strong_samples: int = 0  # how many samples exceed `STRONG` times the noise power

    @property
    def clean(self) -> bool:
        """Whether the noise could be told from the signal."""
        return math.isfinite(self.excess)

    @property
    def chance(self) -> float:
        """The factor by which the sampling error may move the SNR.

        A standard deviation from n complex samples has the relative error 1 / (2√n). Weights that
        are fitted to those samples overstate the SNR by a further channels / n.
        """
        scatter = _STANDARD_ERRORS / (2 * math.sqrt(self.samples))
        return 1 + scatter + len(self.covariance) / self.samples

    @property
    def snr_range(self) -> tuple[float, float]:
        """The least and the greatest true SNR, over the SNR that this covariance gives."""
        return 1 / (self.chance * DROOP * self.shortfall), self.chance * self.excess

    def whitening(self) -> Whitening:
        code, covariance = Code.NOISE_ESTIMATED, self.covariance
        text = "there are no noise data, so the noise is estimated from the scan itself"
        least, greatest = self.snr_range
        if not self.clean:
            code = Code.NOISE_HOLDS_SIGNAL
            text += "; signal could not be kept out, and SNR may be too low"
        if self.noiseless:
            level = np.diag(covariance).real
            covariance = np.diag(np.where(level > 0, level[level > 0].mean(), 0))
            code = Code.NOISE_ABSENT
            text += "; the data seem to hold no noise at all, so the channels count equally"
        else:
            if self.shortfall > self.chance * DROOP:
                text += "; if the receiver's filter lowered the estimate, SNR is too high"
            span = f"{least:.2f} to {greatest:.2f}" if self.clean else f"at least {least:.2f}"
            text += f"; the true SNR is likely to be {span} times the map's"
        return whitening(covariance, "estimated", [Notice(code, text)])
