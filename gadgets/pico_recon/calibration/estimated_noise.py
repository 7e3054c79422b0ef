"""What an estimator finds out about the noise in imaging data, and the warning that goes with it."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice
from .whitening import Whitening, whitening


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise as the imaging data show it."""

    covariance: Array  # (channel, channel)
    samples: float  # roughly the number of independent samples behind the estimate
    clean: bool  # the noise could be told from the signal
    precise: bool = False  # even faint signal was kept out
    noiseless: bool = False  # the data hold no noise, so `covariance` is only leftover signal
    is_rounding: bool = False  # `covariance` is no larger than the rounding error of the signal
    strong_samples: int = 0  # how many samples exceed `STRONG` times the noise power

    def whitening(self) -> Whitening:
        code, covariance = Code.NOISE_ESTIMATED, self.covariance
        text = "there are no noise data, so the noise is estimated from the scan itself"
        if not self.clean:
            code = Code.NOISE_HOLDS_SIGNAL
            text += "; signal could not be kept out, and SNR may be too low"
        if self.noiseless:
            level = np.diag(covariance).real
            covariance = np.diag(np.where(level > 0, level[level > 0].mean(), 0))
            code = Code.NOISE_ABSENT
            text += "; the data seem to hold no noise at all, so the channels count equally"
        return whitening(covariance, "estimated", [Notice(code, text)])
