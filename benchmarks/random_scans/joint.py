"""Random scans with several components, against the dense model.

Each is an ordinary random scan with more added, so the ordinary ones stay as they are.
"""

import dataclasses
import itertools
import tempfile
from collections.abc import Callable
from unittest import mock

import numpy as np
from tests.support.dense import error
from tests.support.replay import IMAGE, NOISE, G, Reply

from pico_recon.recon import with_coil_maps
from pico_recon.recon.mixes import root_sum_of_squares

from . import doors
from .check import (
    EXACT,
    OVER_REPORTED,
    SAME,
    WITH_A_PRIOR,
    Findings,
    error_of_the_area,
    faults_among,
    rounding,
    volumes,
)
from .coverage import as_lines
from .model import Dense, DenseSubspace, whitened
from .sampling import Pattern
from .scans import PRIORS, Scan, complex_normal, random_scan

_MOST_VOXELS = 500  # each component has that many unknowns
_SEEDS_APART = 1000  # the ordinary scans that one seed may try


def two_set_faults(seed: int) -> list[str]:
    scan = ordinary_scan(seed, sets=2)
    return faults_among(f"two sets {seed}, from {scan}", _with_two_sets(scan))


def subspace_faults(seed: int) -> list[str]:
    scan = ordinary_scan(seed, sets=1)
    return faults_among(f"subspace {seed}, from {scan}", _in_a_subspace(scan))


def multiband_faults(seed: int) -> list[str]:
    def is_plane(scan: Scan) -> bool:
        pattern = scan.sampling
        is_cartesian = isinstance(pattern, Pattern) and not pattern.calibration.any()
        return is_cartesian and len(pattern.mask) == 1 and len(scan.maps) >= 5

    scan = ordinary_scan(seed, sets=1, suits=is_plane)
    return faults_among(f"multiband {seed}, from {scan}", _with_simultaneous_slices(scan))


def ordinary_scan(seed: int, sets: int, suits: Callable[[Scan], bool] = bool) -> Scan:
    """The first that the dense model can take. Its λ keeps more unknowns well posed."""
    for scan in map(random_scan, itertools.count(_SEEDS_APART * seed)):
        has_weights = isinstance(scan.sampling, Pattern) or scan.sampling.weights is not None
        is_dense = scan.gives_maps and has_weights and scan.method in ("sense", *PRIORS)
        # A frame's few readouts would not show which of them a shutter or a gap has shortened.
        is_dense &= sets > 1 or _has_even_readouts(scan)
        is_small = scan.maps.any(axis=0).sum() <= _MOST_VOXELS
        if (
            is_dense
            and is_small
            and suits(scan)
            and len(scan.maps) >= 2 * sets
            and scan.settings["recon.lambda"] != 0
        ):
            settings = scan.settings | {"coils.sets": sets, "output.response": False}
            return dataclasses.replace(scan, settings=settings)
    raise AssertionError


def _has_even_readouts(scan: Scan) -> bool:
    pattern = scan.sampling
    if not isinstance(pattern, Pattern):
        return True
    has_gaps = as_lines(pattern) is None
    is_plain = not (pattern.has_shutter or pattern.has_lines_for_calibration_only)
    return is_plain and not (has_gaps and scan.is_oversampled)


def _in_a_subspace(scan: Scan) -> Findings:
    """The scan's readouts are dealt out to the frames, some to several of them."""
    random = np.random.default_rng([scan.seed, 3])
    components = int(random.choice([1, 2, 2, 3] if scan.maps[0].size < 400 else [1, 2]))
    basis = complex_normal(random, components + int(random.integers(1, 4)), components)
    basis = np.linalg.qr(basis if random.random() < 0.5 else basis.real)[0]
    basis *= random.uniform(0.7, 1.4, components)
    holds = random.random((len(basis), *scan.averages.shape)) < random.choice([0.5, 0.8, 1])
    holds[random.integers(len(basis))] |= ~holds.any(axis=0)
    coefficients = [np.roll(scan.objects[0], n, 1) * (0.5j) ** n for n in range(components)]
    images = np.tensordot(basis, coefficients, 1)
    frames = [scan.noisy(scan.signal(image), n) for n, image in enumerate(images)]
    as_coefficients = random.random() < 0.25
    scan = dataclasses.replace(
        scan,
        counter=scan.counter.replace("slice", "contrast"),
        settings=scan.settings | {"output.coefficients": as_coefficients},
    )
    raw = doors.as_raw(scan, frames, holds=holds)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/basis.npy", basis)
        reply = doors.by_command(scan, raw, "--basis", path)
    yield f"a refusal ({reply.errors})", len(reply.errors), 0
    if reply.errors:
        return
    model = DenseSubspace(scan, float(reply.meta()["PICO_Lambda"]), basis, holds)
    mix, references = basis, model.references()
    if as_coefficients:
        mix, references = np.eye(components), np.abs(np.linalg.pinv(basis)) ** 2 @ references
    solved = solved_by(model, scan, np.stack([scan.averaged(one) for one in frames], axis=1))
    yield from _image(scan, reply, volumes(reply, IMAGE), np.tensordot(mix, solved, 1))
    result = doors.by_read(scan, raw, 0, basis=basis)
    yield "the noise by read", error(result.noise.ravel(), volumes(reply, NOISE).ravel()), SAME
    if scan.method in PRIORS:
        return
    covariance = model.covariance()
    truth = scan.cropped(covariance).ravel()  # its error is twice that of its square root
    limit = 2 * (EXACT + OVER_REPORTED * result.estimated_error * np.sqrt(components))
    yield "the error of the covariance", error(result.covariance.ravel(), truth), limit
    sensitivity = np.sum(np.abs(whitened(scan, scan.maps)) ** 2, axis=0)
    for frame, (row, reference) in enumerate(zip(mix, references, strict=True)):
        variance = np.einsum("p,pq...,q", row, covariance, row.conj()).real
        yield from _maps(scan, reply, frame, variance, reference / np.maximum(sensitivity, 1e-100))


def _with_two_sets(scan: Scan) -> Findings:
    """In a band at one side, a second object is seen through other, not orthogonal, maps."""
    random = np.random.default_rng([scan.seed, 2])
    rows = np.arange(scan.maps.shape[2])[:, None]
    band = rows < len(rows) * random.uniform(0.3, 0.6)
    turns = complex_normal(random, len(scan.maps), 1, 1, 1).astype(np.complex64)
    second = dataclasses.replace(scan, maps=np.roll(scan.maps, 1, 0) * turns * band)
    signals = [scan.signal(image) + second.signal(0.6j * image.conj()) for image in scan.objects]
    frames = [scan.noisy(signal, n) for n, signal in enumerate(signals)]
    raw, sets = doors.as_raw(scan, frames), np.stack([scan.maps, second.maps])
    reply = doors.by_command(scan, raw, maps=sets)
    yield f"a refusal ({reply.errors})", len(reply.errors), 0
    if reply.errors:
        return
    model = Dense(scan, float(reply.meta()["PICO_Lambda"]), sets.swapaxes(0, 1))
    images = solved_by(model, scan, scan.averaged(frames[-1]))
    magnitude = np.linalg.norm(images, axis=0)
    yield from _image(scan, reply, np.abs(volumes(reply, IMAGE)[-1]), magnitude)
    with mock.patch.object(with_coil_maps, "root_sum_of_squares", wraps=root_sum_of_squares) as spy:
        last = doors.by_read(scan, raw, len(frames) - 1, maps=sets)
    yield "the image by read", error(last.image, volumes(reply, IMAGE)[-1].squeeze()), SAME
    if scan.method in PRIORS:
        return
    # The maps are those of the delivered sets' images. In a dark voxel, a slight error of the
    # solver turns their direction far.
    solved = scan.cropped(spy.call_args.args[0].numpy())
    yield from _image(scan, reply, solved / np.linalg.norm(solved), images / np.linalg.norm(images))
    scan.cropped(images)[:] = solved
    direction = images / np.maximum(np.linalg.norm(images, axis=0), 1e-300)
    variance = np.einsum("p...,pq...,q...", direction.conj(), model.covariance(), direction).real
    white = whitened(scan, sets.swapaxes(0, 1))
    alone = np.linalg.pinv(np.einsum("cp...,cq...->...pq", white.conj(), white), hermitian=True)
    reference = np.einsum("p...,...pq,q...", direction.conj(), alone, direction).real
    yield from _maps(scan, reply, -1, variance, reference * model.reference.variance)


def _with_simultaneous_slices(scan: Scan) -> Findings:
    """Each slice has the coils in another order. The shift is seldom a whole number of voxels."""
    random = np.random.default_rng([scan.seed, 4])
    factor = int(random.choice([2, 3] if scan.maps[0].size < 400 else [2]))
    shift = random.choice([-1, 1]) / random.choice([2, 3, 4, 6])
    maps = np.stack([np.roll(scan.maps, n, 0) * 0.8**n for n in range(factor)], axis=1)
    shifts, height = shift * np.arange(factor), scan.maps.shape[2]
    signal = sum(
        dataclasses.replace(scan, maps=maps[:, n]).signal(scan.objects[0] * 1j**n)
        * np.exp(-2j * np.pi * shifts[n] * (np.arange(height) - height // 2))[:, None]
        for n in range(factor)
    )
    settings = scan.settings | {"multiband.factor": factor, "multiband.shift": shift}
    scan, data = (
        dataclasses.replace(scan, settings=settings, counter="slice"),
        scan.noisy(signal, 0),
    )
    raw = doors.as_raw(scan, [data])
    reply = doors.by_command(scan, raw, maps=maps[:, :, 0])
    yield f"a refusal ({reply.errors})", len(reply.errors), 0
    if reply.errors:
        return
    model = Dense(scan, float(reply.meta()["PICO_Lambda"]), maps, shifts)
    yield from _image(
        scan, reply, volumes(reply, IMAGE), solved_by(model, scan, scan.averaged(data))
    )
    last = doors.by_read(scan, raw, factor - 1, maps=maps[:, :, 0])
    yield "the noise by read", error(last.noise, volumes(reply, NOISE)[-1, 0]), SAME
    if scan.method in PRIORS:
        return
    sensitivities = np.maximum(np.sum(np.abs(whitened(scan, maps)) ** 2, axis=0), 1e-100)
    for n, (noise, sensitivity) in enumerate(zip(model.noise(), sensitivities, strict=True)):
        yield from _maps(scan, reply, n, 2 * noise**2, model.reference.variance / sensitivity)


def solved_by(model: Dense, scan: Scan, data: np.ndarray) -> np.ndarray:
    solve = {"sense": model.image, "tv": model.tv_image, "wavelet": model.wavelet_image}
    return solve[scan.method](data)


def _image(scan: Scan, reply: Reply, ours: np.ndarray, truth: np.ndarray) -> Findings:
    limit = WITH_A_PRIOR if scan.method in PRIORS else EXACT + rounding(reply)
    yield "the error of the image", error(ours, scan.cropped(truth)), limit


def _maps(
    scan: Scan, reply: Reply, frame: int, variance: np.ndarray, reference: np.ndarray
) -> Findings:
    limit = EXACT + OVER_REPORTED * float(reply.meta(frame=frame)["PICO_EstimatedError"])
    noise, truth = volumes(reply, NOISE)[frame], scan.cropped(np.sqrt(variance / 2))
    yield f"the error of the noise in frame {frame}", error(noise, truth), limit
    magnitude = scan.cropped(np.abs(scan.objects[0]))
    inside = magnitude > 0.2 * magnitude.max()
    yield "that error in the object", error(noise[inside], truth[inside]), limit
    g = noise * np.sqrt(2 / np.maximum(scan.cropped(reference), 1e-300))
    yield "the error of g", error(volumes(reply, G)[frame], g), EXACT + error_of_the_area(scan)
