"""A random scan's first object as a series of contrasts, and its fitted values."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.optimize import curve_fit
from tests.support.replay import IMAGE, NOISE

from . import doors
from .scans import Scan

FIT, ERROR_BAR = 6000, 7000
_BRIGHT = 20  # the SNR from which a plain fit, which knows no noise floor, is a fair reference
_VOXELS = 10  # that scipy fits
_OF_AN_ERROR_BAR = 0.1  # the two values may differ by this
_ERROR_BARS = 0.01
_RMS_SCORE = 2  # a small image has few independent voxels


def findings(scan: Scan) -> Iterator[tuple[str, float, float]]:
    """The whole object has one value, so a linear image has it too, however it is blurred."""
    random = np.random.default_rng([scan.seed, FIT])
    model = "decay" if scan.method == "rss" else random.choice(["decay", "inversion", "phase"])
    times = np.cumsum(random.uniform(0.8, 1.2, random.integers(2, 4) + 2 * (model == "inversion")))
    truth = random.uniform(-200, 200) if model == "phase" else random.uniform(1, 2)
    signals = {
        "decay": np.exp(-(times - times[0]) / abs(truth)),
        "inversion": 1 - 2 * np.exp(-times / abs(truth)),
        "phase": np.exp(-2j * np.pi * truth * times / 1000),
    }[model]
    settings = {"fit.model": model, "fit.times": ",".join(map(str, times))}
    settings = scan.settings | settings | {"output.response": False}
    scan = dataclasses.replace(scan, counter="contrast", settings=settings)
    frames = [scan.noisy(scan.signal(10 * s * scan.objects[0]), n) for n, s in enumerate(signals)]
    reply = doors.by_command(scan, doors.as_raw(scan, frames))
    yield f"a refusal of the {model} fit ({reply.errors})", len(reply.errors), 0
    if reply.errors:
        return
    images, noise = reply.stack(IMAGE), reply.stack(NOISE)
    value, bar = reply[FIT], reply[ERROR_BAR]
    snr = np.divide(np.abs(images), noise, out=np.zeros(noise.shape), where=noise > 0)
    floor = 2 * len(scan.maps) - 1 if scan.method == "rss" else 1
    is_clear = snr.min(axis=0) > _BRIGHT * floor
    bright = is_clear & (bar > 0)
    if scan.gives_maps and scan.method == "sense" and bright.sum() >= _VOXELS:
        score = np.sqrt(np.mean(((value - truth)[bright] / bar[bright]) ** 2))
        yield f"the {model} fit's error over its error bar", score, _RMS_SCORE
    if (is_clear & (snr.min(axis=0) > 10 * _BRIGHT)).sum() >= _VOXELS:
        yield f"no {model} fit in a bright object", int(not bright.any()), 0
    for voxel in map(tuple, random.permutation(np.argwhere(bright))[:_VOXELS]):
        ours = images[(..., *voxel)].astype(complex), noise[(..., *voxel)].astype(float)
        theirs, their_bar = by_scipy(model, times, *ours, truth)
        difference = abs(value[voxel] - theirs) / their_bar
        yield f"the {model} fit against scipy's", difference, _OF_AN_ERROR_BAR
        # scipy leaves out the curvature times the residual, which grows with the relative error.
        limit = _ERROR_BARS + (0 if model == "phase" else 2 * their_bar / theirs)
        yield f"the {model} error bar against scipy's", abs(bar[voxel] / their_bar - 1), limit


def by_scipy(model, times, values, noise, guess) -> tuple[float, float]:
    """One voxel's value and its error bar. `values` and `noise` are (frame,)."""
    if model == "decay":
        data, start = np.abs(values), [guess, abs(values[0]) * np.exp(times[0] / guess)]

        def curve(t, time, amplitude):
            return amplitude * np.exp(-t / time)

    elif model == "phase":
        expected = -2 * np.pi * guess * times / 1000
        data = expected + np.unwrap(np.angle(values * np.exp(-1j * expected)))
        noise, start = noise / np.abs(values), [guess, data[0] - expected[0]]

        def curve(t, frequency, phase):
            return phase - 2 * np.pi * frequency * t / 1000

    else:
        last = values[-1]
        start = [guess, last.real, last.imag, -2 * last.real, -2 * last.imag]
        data, noise = np.r_[values.real, values.imag], np.tile(noise, 2)

        def curve(t, time, a_real, a_imag, b_real, b_imag):
            decayed = np.exp(-t / time)
            return np.r_[a_real + b_real * decayed, a_imag + b_imag * decayed]

    found, covariance = curve_fit(curve, times, data, start, noise, absolute_sigma=True)
    return found[0], np.sqrt(covariance[0, 0])
