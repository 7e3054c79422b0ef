"""Signal outside the object that is only a ghost of it.

Motion, an unsteady scanner and ringing spread a little of each voxel along the axes of the image.
Such a ghost keeps the coil signals of the voxels that it came from, while an object has those of
its own place. Let I be a voxel's coil signals, and G = Σ I Iᴴ over the object along a line through
it, scaled to that voxel's power. With noise of variance 1, the line explains the voxel if

    Iᴴ (1 + G)⁻¹ I

is no more than noise alone gives. This is an addition to the paper.

An object that is fainter than the haze of ghosts can be lost, above all if the coils cannot tell it
from the object in its row or column. A ghost brighter than the haze may be kept as signal.
"""

import numpy as np
from scipy.special import gammaincinv

from ..base.arrays import Array
from .signal import TISSUE_CONTRAST, Scale, coil_images

# Real scans have a haze of ghosts outside the object. In the public test scans its peaks reach
# 2 to 4.5 times its median amplitude, and 3% of the brightest voxel. It is not an object.
_HAZE_PEAK = 4.0
_BRIGHTEST_GHOST = 0.03
_QUIET_SHARE = 0.1  # of the voxels outside the object, at least, are taken to be free of ghosts
# Two standard errors of that quantile, as a share of it, times √(coils × voxels). One is about 2
# for independent voxels, and the window leaves a quarter of them independent.
_FLOOR_ERROR = 8.0
_ENDS = 32  # each end is 1 / this of the readout: a few voxels, and narrower than a vial
_ACROSS_THE_READOUT, _ALONG_IT = (0, 1), (2,)


def above_the_haze(scale: Scale, empty: Array) -> Array:
    """The signal (z, y, x) that diffuse ghosts do not reach. No object is known in `empty`."""
    haze = _haze(scale.power - len(scale.kspace), empty, _ACROSS_THE_READOUT)
    return scale.signal & ~_is_within(haze, scale)


def without_ghosts(found: Array, scale: Scale, empty: Array) -> Array:
    """Those of the voxels `found` in `empty` that are not sharp ghosts of the object."""
    if not found.any():
        return found
    doubtful = found & _is_within(_sharp_ghosts(scale, empty), scale)
    return found & ~_explained_by_the_object(scale, empty, doubtful) if doubtful.any() else found


def _is_within(reach: Array, scale: Scale) -> Array:
    """The voxels that noise and a ghost with a power up to `reach` could give."""
    brightest = _BRIGHTEST_GHOST**2 * scale.power.max()
    return np.asarray(scale.power <= scale.threshold + np.minimum(reach, brightest))


def _haze(excess: Array, empty: Array, axes: tuple[int, ...]) -> Array:
    """The power that diffuse ghosts and streaks may reach, from the `excess` over the noise.

    Ghosts that spread along `axes` gather where those cross the object.
    """
    beside_the_object = ~empty.all(axis=axes, keepdims=True)
    typical = np.zeros(beside_the_object.shape)
    for lines in (np.ones_like(beside_the_object), beside_the_object):
        if (empty & lines).any():
            typical[lines] = np.maximum(typical[lines], np.median(excess[empty & lines]))
    return _HAZE_PEAK**2 * typical


def _sharp_ghosts(scale: Scale, empty: Array) -> Array:
    """The power that they may reach: as far over the haze as bright tissue is over the rest."""
    # That factor would magnify an error of the stated noise level, so the level is measured.
    excess = scale.power - _noise_floor(scale, empty)
    across, along = (_haze(excess, empty, axes) for axes in (_ACROSS_THE_READOUT, _ALONG_IT))
    reach: Array = TISSUE_CONTRAST**2 * np.maximum(across, along)
    # Where oversampling was cut off, the window does not cancel the object's ringing.
    width = empty.shape[2]
    at_an_end = np.minimum(np.arange(width), np.arange(width)[::-1]) < width // _ENDS
    reach[..., at_an_end] = np.inf
    return reach


def _noise_floor(scale: Scale, empty: Array) -> float:
    """The most that noise alone may have as its median power, from the quietest `empty` voxels."""
    coils, powers = len(scale.kspace), scale.power[empty]
    quiet, median = gammaincinv(coils, [_QUIET_SHARE, 0.5])  # of the gamma law
    margin = 1 + _FLOOR_ERROR / np.sqrt(coils * len(powers))
    return float(np.quantile(powers, _QUIET_SHARE) * median / quiet * margin)


def _explained_by_the_object(scale: Scale, empty: Array, doubtful: Array) -> Array:
    """The `doubtful` voxels that the object explains, along the readout or across it."""
    images = np.moveaxis(coil_images(scale.kspace), 0, -1)
    z, y, x = np.nonzero(doubtful)
    across = [np.s_[:, :, column] for column in set(x)]
    along = [np.s_[plane, row, :] for plane, row in set(zip(z, y, strict=True))]
    explained = np.zeros_like(doubtful)
    for line in across + along:
        voxels, asked = images[line], doubtful[line]
        unexplained = _unexplained_power(voxels[asked], voxels[~empty[line]])
        explained[line][asked] |= unexplained < scale.threshold
    return explained


def _unexplained_power(voxels: Array, sources: Array) -> Array:
    """Iᴴ (1 + G)⁻¹ I for each of `voxels` (voxel, coil). G is that of `sources` (voxel, coil)."""
    sources = sources.astype(np.complex128)
    strengths, directions = np.linalg.eigh(sources.T @ sources.conj())
    parts = np.abs(voxels @ directions.conj()) ** 2
    own = parts.sum(1, keepdims=True)
    # A line that is itself faint has no ghost of this power.
    share = own / np.maximum(strengths.sum(), own / _BRIGHTEST_GHOST**2)
    unexplained: Array = (parts / (1 + share * strengths)).sum(1)
    return unexplained
