"""Random scans with a field map, against the dense model of exp(-2πi (k·r + f t)).

A trajectory goes through the command, and through `read` or arrays. A Cartesian scan goes through
arrays alone, with the times of an echo train.
"""

import dataclasses
import tempfile

import numpy as np
from numpy.random import Generator
from scipy.ndimage import distance_transform_edt
from tests.support.dense import error, fourier_matrix, grid_points
from tests.support.replay import IMAGE, NOISE

from pico_recon import Result

from . import doors
from .check import (
    EXACT,
    OVER_REPORTED,
    SAME,
    WITH_A_PRIOR,
    Findings,
    error_of_the_area,
    faults_among,
    volumes,
)
from .coverage import as_lines
from .joint import ordinary_scan, solved_by
from .model import Dense, whitened
from .sampling import Pattern, Trajectory
from .scans import PRIORS, Scan

_CYCLES = (0.2, 4.0)  # the range of the field map, times the length of the readout
_FAIR_WARNINGS = {"central_gap", "underdetermined", "unfolding_poor", "response_low"}


def off_resonance_faults(seed: int) -> list[str]:
    scan = ordinary_scan(seed, sets=1, suits=_has_times)
    return faults_among(f"field {seed}, from {scan}", _with_a_field(scan))


def _has_times(scan: Scan) -> bool:
    """Scattered points follow no path in time, and arrays have no oversampling or counters.

    The time of a zero-filled point is defined only where the samples lie on lines.
    """
    sampling = scan.sampling
    if isinstance(sampling, Trajectory):
        return not sampling.name.startswith("scattered")
    is_defined = sampling.box.all() or as_lines(sampling) is not None
    return is_defined and not (scan.is_oversampled or np.ptp(scan.averages))


def _with_a_field(scan: Scan) -> Findings:
    random = np.random.default_rng([scan.seed, 5])
    settings = scan.settings | {
        "output.response": scan.method == "sense",
        "field_map.accuracy": float(random.choice([1e-3, 1e-5])),
    }
    counter = scan.counter.replace("slice", "repetition")  # the frames share one field map
    scan = dataclasses.replace(scan, settings=settings, counter=counter)
    sampling, dwell = scan.sampling, float(random.choice([2.5, 4, 10]))  # µs
    is_cartesian = isinstance(sampling, Pattern)
    times = 1e-6 * dwell * (_echo_train(sampling, random) if is_cartesian else _path(sampling))
    hertz = _field(scan.maps.shape[1:], random) * random.uniform(*_CYCLES) / np.ptp(times)
    hertz = hertz.astype(np.float32)
    cycles = np.multiply.outer(times.ravel(), hertz.ravel())
    frames = [scan.noisy(_signal(scan, image, cycles), n) for n, image in enumerate(scan.objects)]
    field_map = hertz[0] if len(hertz) == 1 else hertz
    if is_cartesian:
        given = times[0] if len(times) == 1 else times
        result = doors.in_python(scan, frames[-1], field_map=field_map, sample_times=given)
    else:
        raw = doors.as_raw(scan, frames)
        for readout in raw.acquisitions:
            readout.sample_time_us = dwell
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := f"{folder}/hz.npy", field_map)
            reply = doors.by_command(scan, raw, "--field-map", path)
        yield f"a refusal ({reply.errors})", len(reply.errors), 0
        if reply.errors:
            return
        if scan.seed % 2 or np.ptp(scan.averages):
            result, limit = doors.by_read(scan, raw, len(frames) - 1, field_map=field_map), SAME
        else:
            result = doors.in_python(scan, frames[-1], field_map=field_map, sample_times=times)
            limit = EXACT
        for name, series, ours in (("image", IMAGE, result.image), ("noise", NOISE, result.noise)):
            written = volumes(reply, series)[-1].squeeze()
            # Rounding may stop a probe's solve a step apart, which the reported error counts.
            stated = result.estimated_error if series == NOISE and limit != SAME else 0
            yield f"the command's {name} against Python's", error(written, ours), limit + stated
    model = Dense(scan, result.regularisation, cycles=cycles)
    yield from _against(model, scan, scan.averaged(frames[-1]), result)


def _against(model: Dense, scan: Scan, data: np.ndarray, result: Result) -> Findings:
    unfair = set(result.warning_codes) - _FAIR_WARNINGS
    yield f"a warning ({unfair}: {result.warnings})", len(unfair), 0
    # SENSE multiplies an error of the phase factors by up to 1 / (2√λ), as it does noise.
    segmentation = scan.settings["field_map.accuracy"] / (2 * np.sqrt(result.regularisation))
    limit = WITH_A_PRIOR if scan.method in PRIORS else EXACT + segmentation
    truth = solved_by(model, scan, data).squeeze()
    yield "the error of the image", error(result.image, truth), limit
    if scan.method in PRIORS:
        return
    limit, noise = EXACT + OVER_REPORTED * result.estimated_error, model.noise().squeeze()
    magnitude = np.abs(scan.objects[0]).squeeze()
    inside = magnitude > 0.2 * magnitude.max()
    yield "the error of the noise", error(result.noise, noise), limit
    yield "that error in the object", error(result.noise[inside], noise[inside]), limit
    sensitivity = np.sum(np.abs(whitened(scan, scan.maps)) ** 2, axis=0).squeeze()
    g = result.noise * np.sqrt(2 * sensitivity / model.reference.variance)
    yield "the error of g", error(result.g, g), EXACT + error_of_the_area(scan)
    # A result does not state the error of its response, which is probed to the same target.
    limit = OVER_REPORTED * scan.settings["noise_map.target_error"] + error_of_the_area(scan)
    yield "the error of the response", error(result.response, model.response().squeeze()), limit


def _path(trajectory: Trajectory) -> np.ndarray:
    """(readout, sample) in dwell times, from the sample that is nearest to the centre."""
    radius = np.linalg.norm(trajectory.k.astype(float), axis=2)
    centre = np.unravel_index(radius.argmin(), radius.shape)[1]
    return np.broadcast_to(np.arange(radius.shape[1]) - centre, radius.shape)


def _echo_train(pattern: Pattern, random: Generator) -> np.ndarray:
    """(z, y, x) in dwell times. A line has one time, or its samples run to and fro.

    A point that is zero-filled has the time of the nearest sample.
    """
    _, y, x = np.indices(pattern.mask.shape)
    if not pattern.box.all():
        nearest = distance_transform_edt(~pattern.mask, return_distances=False, return_indices=True)
        _, y, x = nearest
    _, height, width = pattern.mask.shape
    along = (-1) ** y * (x - width // 2) if pattern.box.all() and random.random() < 0.4 else 0
    return random.choice([-1, 1]) * (y - height // 2) * width + along


def _field(shape: tuple, random: Generator) -> np.ndarray:
    """(z, y, x) with a range of 1: an offset, a slope and a bump, and at times a step as of fat."""
    place = np.indices(shape) / np.array(shape)[:, None, None, None] - 0.5
    distance = np.linalg.norm(place - random.uniform(-0.3, 0.3, (3, 1, 1, 1)), axis=0)
    field = np.tensordot(random.normal(size=3), place, 1) + np.exp(-((distance / 0.3) ** 2))
    field += (random.random() < 0.25) * (place[2] > 0.2)
    return (field - field.mean()) / np.ptp(field) + random.uniform(-0.5, 0.5)


def _signal(scan: Scan, image: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """As `Scan.signal`, by a direct sum. `cycles` (sample, voxel) is f t."""
    sampling, shape = scan.sampling, image.shape
    if isinstance(sampling, Pattern):
        k, layout = grid_points(np.ones(shape, bool)), shape
    else:
        k, layout = sampling.k.reshape(-1, sampling.k.shape[2]), sampling.k.shape[:2]
    encoding = fourier_matrix(k, shape[-k.shape[1] :]) * np.exp(-2j * np.pi * cycles)
    return ((scan.maps * image).reshape(len(scan.maps), -1) @ encoding.T).reshape(-1, *layout)
