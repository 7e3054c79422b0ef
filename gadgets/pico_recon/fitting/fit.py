"""One of the signal models, fitted in every voxel of a series of frames."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base import pacing
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from .curve import LARGEST_RELATIVE_ERROR, LEAST_SNR, Curve, Echoes
from .frequency import frequency, highest_frequency, seem_bipolar
from .noise import SeriesNoise, error_bar
from .relaxation import decay, inversion

_VALUES_AT_ONCE = 1 << 15  # frames × voxels, so that the work stays in the processor's cache
_VOXELS_TO_JUDGE = 4000  # an object in a twentieth of the view still has 200 of them
_CHANCE = 3  # the norm of n values of noise is rarely this much above √n
_LARGEST_MISFIT = 0.1  # of the signal's norm: a model must explain 99% of its power
_POOR = 2  # a misfit of this many times the noise outweighs the noise that the error bars hold
_MANY = 0.25  # of the bright voxels
_BRIGHT_SNR = 20  # in some frame


@dataclass(frozen=True)
class Model:
    curve: Callable[[Array, Array, Echoes], Curve]
    fewest_frames: int
    needs_phase: bool
    is_time: bool  # else it is a frequency


MODELS = {
    "decay": Model(decay, fewest_frames=2, needs_phase=False, is_time=True),
    "inversion": Model(inversion, fewest_frames=3, needs_phase=True, is_time=True),
    "phase": Model(frequency, fewest_frames=2, needs_phase=True, is_time=False),
}


@dataclass(frozen=True)
class Fit:
    """Both maps are float32 ([z,] y, x), and both are 0 where there is no sound value."""

    value: Array
    error_bar: Array
    warnings: Notices


def check_times(name: str, times: Array) -> None:
    fewest = MODELS[name].fewest_frames
    if len(times) < fewest:
        raise InputError(f"fit.model={name} needs {fewest} contrasts or more, not {len(times)}")
    if not (np.isfinite(times).all() and len(set(times.tolist())) == len(times)):
        raise InputError("the times of a fit must be finite, and differ from each other")


def fitted(name: str, frames: Array, noise: SeriesNoise, echoes: Echoes) -> Fit:
    """`name` is one of MODELS, and `frames` are complex (frame, [z,] y, x)."""
    model, flat = MODELS[name], frames.reshape(len(frames), -1)
    _check(name, flat, echoes)
    found = np.zeros((4, flat.shape[1]), np.float32)
    step = max(1, _VALUES_AT_ONCE // len(frames))
    with np.errstate(all="ignore"):  # a voxel that overflows or divides by 0 is marked
        if not model.is_time and seem_bipolar(*_some_bright_voxels(flat, noise), echoes):
            echoes = echoes.alternating()
        for start in range(0, flat.shape[1], step):
            pacing.checkpoint()
            part = slice(start, start + step)
            found[:, part] = _in_voxels(model, flat[:, part], noise.at(part), echoes)
    value, bar, misfit, snr = found.reshape(4, *frames.shape[1:])
    warnings = _of_the_model(bar, misfit, snr) + _of_the_directions(model, echoes)
    if not model.is_time:
        warnings += _of_wraps(value, (bar > 0) & (snr > _BRIGHT_SNR), highest_frequency(echoes))
    return Fit(value.copy(), bar.copy(), warnings)


def _check(name: str, frames: Array, echoes: Echoes) -> None:
    if len(echoes.times) != len(frames):
        raise InputError(f"there are {len(echoes.times)} times for {len(frames)} frames")
    check_times(name, echoes.times)
    if MODELS[name].needs_phase and not frames.imag.any() and frames.real.min() >= 0:
        raise InputError(
            f"fit.model={name} needs the frames' phase, and these are magnitudes; "
            "use another recon.method, such as sense"
        )
    if name == "phase" and len(frames) == 2 and echoes.is_reversed.sum() == 1:
        raise InputError(
            "the two echoes were read in opposite directions, so a gradient delay would pass for "
            "a field; acquire a third echo, or use monopolar readouts"
        )


def _weights(noise: SeriesNoise) -> Array:
    levels = noise.of_frames()
    return np.where(levels > 0, 1 / levels, 0)  # a frame's coil maps may end before a voxel


def _some_bright_voxels(frames: Array, noise: SeriesNoise) -> tuple[Array, Array]:
    """Their frames and weights. They are spread over the whole image."""
    some = np.unique(np.linspace(0, frames.shape[1] - 1, _VOXELS_TO_JUDGE).astype(int))
    frames, weights = frames[:, some], _weights(noise.at(some))
    is_bright = np.abs(frames * weights).max(axis=0) > _BRIGHT_SNR
    return frames[:, is_bright], weights[:, is_bright]


def _in_voxels(model: Model, frames: Array, noise: SeriesNoise, echoes: Echoes) -> Array:
    """(4, voxel): the value, its error bar, the misfit over the noise, and the highest SNR."""
    weights = _weights(noise)
    snr = np.sqrt(np.maximum(np.abs(frames * weights) ** 2 - 2 * (echoes.channels - 1), 0))
    found = np.zeros((4, frames.shape[1]))
    found[3] = snr.max(axis=0)
    has_frames = np.count_nonzero(weights, axis=0) >= model.fewest_frames
    voxels = np.flatnonzero(has_frames & (found[3] >= LEAST_SNR))
    if not voxels.size:
        return found
    curve = model.curve(frames[:, voxels].astype(complex), weights[:, voxels], echoes)
    noise = noise.at(voxels)
    bar = error_bar(noise, noise.on_components(curve.slopes))
    beyond_noise = curve.misfit - np.sqrt(curve.freedom) - _CHANCE
    is_sound = curve.is_sound & np.isfinite(curve.value + bar) & (bar > 0)
    is_sound &= beyond_noise < _LARGEST_MISFIT * np.linalg.norm(snr[:, voxels], axis=0)
    if model.is_time:
        is_sound &= bar <= LARGEST_RELATIVE_ERROR * curve.value
    misfit = curve.misfit / np.sqrt(np.maximum(curve.freedom, 1))
    found[:3, voxels] = np.where(is_sound, [curve.value, bar, misfit], 0)
    return found


def _of_the_model(bar: Array, misfit: Array, snr: Array) -> Notices:
    warnings = []
    has_value, is_bright = bar > 0, snr > _BRIGHT_SNR
    if not has_value.any() or (is_bright & ~has_value).sum() > _MANY * is_bright.sum():
        text = (
            "much of the object has no fitted value, and is 0: the model does not describe it, "
            "or the times and the SNR do not determine the value well enough"
        )
        warnings.append(Notice(Code.FIT_SPARSE, text))
    judged = misfit[has_value & is_bright]
    if (judged > _POOR).sum() > max(_MANY * judged.size, 1):
        text = (
            "the frames depart from the fitted model by more than twice their noise, so the "
            "values may be further off than their error bars, which hold noise alone; fat, "
            "motion and a second component do that"
        )
        warnings.append(Notice(Code.FIT_POOR, text))
    return tuple(warnings)


def _of_the_directions(model: Model, echoes: Echoes) -> Notices:
    if echoes.is_reversed.all() or not echoes.is_reversed.any():
        return ()
    text = "the echoes are bipolar; "
    if not model.is_time:
        text += "the phase between the two directions is fitted, but "
    text += "off-resonance shifts them oppositely, which biases the fit at edges and in fat"
    return (Notice(Code.FIT_BIPOLAR, text),)


def _of_wraps(value: Array, is_known: Array, highest: float) -> Notices:
    """A wrap is a jump by about 2 × `highest` from one known voxel to the next along an axis."""
    for axis in range(value.ndim):
        rows, known = (
            np.moveaxis(a, axis, -1).reshape(-1, a.shape[axis]) for a in (value, is_known)
        )
        in_one_row = np.diff(np.nonzero(known)[0]) == 0
        if (np.abs(np.diff(rows[known]))[in_one_row] > highest).any():
            text = (
                f"the field map wraps round at ±{highest:.4g} Hz, and is off by a multiple of "
                f"{2 * highest:.4g} Hz beyond each jump; unwrap it, or use closer echoes"
            )
            return (Notice(Code.FIT_WRAPPED, text),)
    return ()
