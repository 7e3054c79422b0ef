"""All the checks of a frame's raw data, whatever the entry point and the method."""

import numpy as np

from ...base.notices import Code, Notice, Notices
from ...base.numerics import own_numerics
from ...encoding.noise import Whitening
from .clipping import clipping
from .dead_channels import dead_channels
from .duplicates import duplicated_channels
from .noisy_channels import noisy_channels
from .raw import RawData
from .spikes import spikes
from .survey import survey_of

_NO_LEVEL = (Code.NOISE_ABSENT, Code.NOISE_HOLDS_SIGNAL)
_LARGEST = 1e15  # times the noise: the powers of larger samples could overflow in float32
_MOST_TEXTS = 10  # different ones for each code in a scan; the log shows every new text


@own_numerics()
def data_faults(raw: RawData, noise: Whitening, variance: float = 1.0) -> Notices:
    """`variance` is the frame's noise variance, relative to the one that `noise` was made for."""
    if noise.matrix.shape[1] != len(raw.channel_names):
        return ()  # the reconstruction refuses this
    covariance = noise.assumed_covariance()
    in_use = np.flatnonzero(noise.matrix.any(axis=0))
    with np.errstate(over="ignore", invalid="ignore"):
        survey = survey_of(raw, covariance * variance, in_use)
    if not (survey.power.any() and survey.peak.max() < _LARGEST):
        return ()
    bad_samples = (*clipping(survey), *spikes(survey))
    # Bad samples would pass for noise, and a level that is only signal is nothing to compare with.
    has_level = not bad_samples and not any(w.code in _NO_LEVEL for w in noise.warnings)
    is_mixed = noise.source == "upstream"
    return (
        *dead_channels(survey),
        *duplicated_channels(survey, is_mixed),
        *(noisy_channels(survey, is_mixed) if has_level else ()),
        *bad_samples,
    )


class FaultsOfScan:
    """Keeps a fault that moves from frame to frame from flooding the log of a long series."""

    def __init__(self) -> None:
        self._texts: dict[Code, set[str]] = {}

    def abridged(self, faults: Notices) -> Notices:
        """Every frame keeps its codes, but after many different texts, one stands for the rest."""
        seen_before = {code for code, texts in self._texts.items() if len(texts) >= _MOST_TEXTS}
        result = []
        for fault in faults:
            texts = self._texts.setdefault(fault.code, set())
            if fault.code in seen_before and fault.text not in texts:
                text = f"more frames have the fault {fault.code.published}, as earlier ones had"
                result.append(Notice(fault.code, text))
            else:
                texts.add(fault.text)
                result.append(fault)
        return tuple(result)
