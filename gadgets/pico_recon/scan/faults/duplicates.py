"""Channels that have noise of their own in the noise scan, and none in a frame."""

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, Notice
from ...calibration.whitening import DUPLICATE, correlation_of
from .survey import SOME_NOISE, Survey

# The share of a channel's power that a copy leaves unexplained. Rounding to float32 leaves 1e-14,
# and noise of its own leaves more unless the weakest readouts have an SNR of over 30,000.
_COPY = 1e-9
_SAMPLES_PER_CHANNEL = 8  # so that no channel is a combination of the others by chance


def duplicated_channels(survey: Survey, is_mixed: bool) -> list[Notice]:
    """`is_mixed` says that the channels were whitened upstream."""
    data = _weakest_samples(survey)
    if data.shape[1] < 2 * len(data) + _SAMPLES_PER_CHANNEL:
        return []
    products = data @ data.conj().T / data.shape[1]
    is_copy = 1 - correlation_of(products) ** 2 < _COPY
    if is_copy.all():  # as from a point without noise, unless the very values are the same
        values = data * survey.noise[:, None]
        is_copy &= np.allclose(values, values[0], rtol=_COPY**0.5, atol=0)
    is_known = correlation_of(survey.covariance) > DUPLICATE
    pairs = np.tril(is_copy & ~is_known & survey.resolves_noise, -1)
    findings = {
        int(channel): f"duplicates channel {survey.channel_name(int(np.argmax(pairs[channel])))}"
        for channel in np.flatnonzero(pairs.any(axis=1))
    }
    if is_mixed and survey.has_noise and survey.resolves_noise.all():
        finding = "is a mix of others, as a dead or duplicated channel is after whitening,"
        findings = dict.fromkeys(_mixes(products), finding) | findings
    return [
        Notice(
            Code.CHANNEL_DUPLICATED,
            f"channel {survey.channel_name(channel)} {finding} in the imaging readouts; its noise "
            "is taken for its own, so the maps are wrong",
        )
        for channel, finding in findings.items()
    ]


def _weakest_samples(survey: Survey) -> Array:
    """(channel, sample) in float64, from the readouts with the least signal."""
    wanted = _SAMPLES_PER_CHANNEL * (len(survey.channels) + _SAMPLES_PER_CHANNEL)
    parts, count = [], 0
    for readout in np.argsort(survey.power.sum(axis=1), kind="stable"):
        samples = survey.samples(readout)
        parts.append(samples[:, samples.any(axis=0)][:, -wanted:])
        count += parts[-1].shape[1]
        if count >= wanted and len(parts) >= _SAMPLES_PER_CHANNEL:
            break
    return np.concatenate(parts, axis=1).astype(np.complex128)


def _mixes(products: Array) -> list[int]:
    """The channels that earlier ones explain in full, if all the others have noise of their own.

    Whitening by a Cholesky factor mixes only earlier channels into each, so the index is kept.
    """
    left, mixes = products.copy(), []
    for channel, power in enumerate(np.diag(products).real):
        own = left[channel, channel].real
        if own > SOME_NOISE:
            left -= np.outer(left[:, channel], left[channel]) / own
        elif own > _COPY * power:
            return []
        elif power > 0:
            mixes.append(channel)
    return mixes if 2 * len(mixes) < len(products) else []
