"""Samples that were cut off at a limit, in their real and imaginary parts or in their magnitude.

Different samples then share the largest value, which noise all but forbids. A filter or a mix of
channels upstream hides that. Whitening by a Cholesky factor leaves it in the first channel.
"""

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, Notice
from .survey import Survey

_CHANCE = 1e-8  # that the ties of one channel are chance
_TIE = 1e-6  # of the largest value: some roundings to float32
_ALIKE = 1e-3  # of the largest value: samples this close measure one point of k-space again
_READOUTS = 16  # the strongest ones are examined
_LARGEST = 64  # so many of their samples, in each channel
_BELOW = 8  # values below the ties, which show how dense the values are
_NAMED = 8  # channels


def clipping(survey: Survey) -> list[Notice]:
    strongest = np.argsort((survey.peak * survey.noise).max(axis=1), kind="stable")[-_READOUTS:]
    data = np.concatenate([survey.raw.readouts[n] for n in survey.acquired[strongest]], axis=1)
    data, step = data[survey.channels], survey.step.max() * survey.noise
    clipped = np.zeros(len(data), bool)
    for size in (np.maximum(np.abs(data.real), np.abs(data.imag)), np.abs(data)):
        top = size.max(axis=1)
        at_top = size >= (top - np.maximum(_TIE * top, step))[:, None]
        for channel in np.flatnonzero(at_top.sum(axis=1) > 1):
            clipped[channel] |= _has_limit(data[channel], size[channel], step[channel])
        # The channels may share one limit, which each of them reaches only once or twice.
        at_limit = top >= top.max() - max(_TIE * top.max(), step.max())
        if at_limit.sum() > 1 and _has_limit(data.ravel(), size.ravel(), step.max()):
            clipped |= at_limit
    if not clipped.any():
        return []
    names = [survey.channel_name(channel) for channel in np.flatnonzero(clipped).tolist()]
    listed = ", ".join(names[:_NAMED]) + (" and more" if names[_NAMED:] else "")
    text = (
        f"k-space is clipped in channel{'s' * (len(names) > 1)} {listed}, so the image's contrast "
        "and its SNR are wrong; lower the receiver's gain"
    )
    return [Notice(Code.SAMPLES_CLIPPED, text)]


def _has_limit(samples: Array, size: Array, step: float) -> bool:
    """Whether more of the `samples` share the largest `size` than chance or symmetry explains."""
    top = float(size.max())
    if top == 0:
        return False
    width = max(_TIE * top, step)
    count = min(len(size), int(np.count_nonzero(size >= top - width)) + _LARGEST)
    largest = np.argpartition(size, -count)[-count:]
    is_tied = size[largest] >= top - width
    ties = len(_different(samples[largest[is_tied]], top))
    rest = largest[~is_tied]
    below = np.sort(size[rest][_different(samples[rest], top)])[::-1][:_BELOW].astype(np.float64)
    if len(below) < _BELOW:
        return False
    # A symmetric object without noise has ties at every level.
    symmetry = np.sum(np.abs(below - below[:, None]) <= width, axis=1).max()
    chance_of_one = min(1.0, 2 * width * _BELOW / (top - below[-1]))
    return bool(chance_of_one ** max(0, ties / symmetry - 1) < _CHANCE)


def _different(samples: Array, top: float) -> Array:
    """The indices of the samples that are left when repeats are counted once."""
    cells = np.round(samples.astype(np.complex128) / (_ALIKE * top))
    first: Array = np.unique(cells, return_index=True)[1]
    return first
