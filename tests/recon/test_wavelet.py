"""Wavelets against PyWavelets and BART, and their maps against differences and true repeats."""

import functools
import itertools
import shutil

import numpy as np
import pytest
import pywt
import torch
from benchmarks.bart import read_cfl, run_bart, write_cfl
from benchmarks.peers import PICS
from benchmarks.true_repeats import Brain, distance

from pico_recon import reconstruct
from pico_recon.recon.wavelet import WaveletProx
from pico_recon.simulate.kspace import on_grid, poisson_disc
from pico_recon.simulate.objects import loop_coils, phantom, textured_phantom
from pico_recon.solvers.prox import onto_discs
from support.cases import COILS, COVARIANCE, cartesian
from support.dense import complex_noise, error, fourier_matrix, grid_points
from support.replay import IMAGE, NOISE, replay

SHAPE, WEIGHT, STEP = (8, 7), 0.03, 1.3
MAPS = loop_coils(3, SHAPE) / np.linalg.norm(loop_coils(3, SHAPE), axis=0)
MASK = np.random.default_rng(0).random(SHAPE) < 0.6
MASK[[0, 4, -1], [0, 3, -1]] = True
KSPACE = on_grid(MAPS * textured_phantom(SHAPE)) * MASK


def cycle_spun(image, threshold):
    """The mean of Haar shrinkage over all shifts. Tiling gives any image a size that 4 divides."""
    tiled, axes = np.tile(image, [4] * image.ndim), tuple(range(image.ndim))
    results = []
    for shift in itertools.product(range(4), repeat=image.ndim):
        coarse, *levels = pywt.wavedecn(np.roll(tiled, shift, axes), "haar", level=2)
        for level in levels:
            for band in level.values():
                band *= 1 - threshold / np.maximum(np.abs(band), threshold)
        results.append(np.roll(pywt.waverecn([coarse, *levels], "haar"), np.negative(shift), axes))
    return np.mean(results, axis=0)[tuple(map(slice, image.shape))]


def small(kspace=KSPACE, **noise_map):
    recon = {"method": "wavelet", "lambda": WEIGHT, "tolerance": 1e-6}
    settings = {"recon": recon, "noise_map": noise_map}
    return reconstruct(kspace, MAPS, noise_covariance=1e-6, settings=settings)


@pytest.mark.parametrize("shape", [(1, 1, 9), (1, 8, 12), (1, 7, 10), (2, 5, 3)])
def test_the_prox_is_cycle_spinning_of_each_image_and_component_in_its_support(shape):
    images = complex_noise(0, 2, 2, *shape).astype(np.complex64)
    support = np.random.default_rng(0).random((2, *shape)) < 0.8
    prox = WaveletProx(torch.from_numpy(support), 0.7)
    ours = prox(torch.from_numpy(images), prox.zero_duals(2), onto_discs).numpy()
    for item, component in np.ndindex(2, 2):
        inside = support[component].squeeze()
        expected = inside * cycle_spun(inside * images[item, component].squeeze(), 0.7)
        assert error(ours[item, component].squeeze(), expected) < 1e-6


@functools.cache
def dense():
    """The fixed point in float64, and its noise map for σ² = 1 by the implicit function theorem."""
    a = (fourier_matrix(grid_points(MASK), SHAPE) * MAPS.reshape(3, 1, -1)).reshape(-1, MASK.size)
    normal, rhs = a.conj().T @ a, a.conj().T @ KSPACE[:, MASK].ravel()
    step = STEP / (1.01 * np.linalg.eigvalsh(normal)[-1])
    threshold = step * WEIGHT * np.abs(rhs).max()  # the brightest 1% of 56 voxels

    def shrunk(z):
        return cycle_spun(z.reshape(SHAPE), threshold).ravel()

    def real(matrix):
        return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

    x = small(estimator="none").image.ravel().astype(complex)
    z = x - step * (normal @ x - rhs)
    at_z, eye = shrunk(z), np.eye(len(x))
    slopes = np.transpose([shrunk(z + 1e-7 * unit) - at_z for unit in [*eye, *1j * eye]]) / 1e-7
    slopes = np.vstack([slopes.real, slopes.imag])
    inverse = np.linalg.inv(real(eye) - slopes @ real(eye - step * normal))
    newton = inverse @ np.concatenate([(at_z - x).real, (at_z - x).imag])
    jacobian = (inverse @ slopes @ real(step * a.conj().T)).reshape(2, *SHAPE, -1)
    fixed_point = x + newton[: len(x)] + 1j * newton[len(x) :]
    return fixed_point.reshape(SHAPE), np.linalg.norm(jacobian, axis=(0, 3)) / 2


def test_the_image_is_the_fixed_point_and_is_the_same_in_every_run():
    result = small(samples=2)
    assert result.converged and error(result.image, dense()[0]) < 1e-4
    again = small(samples=2)
    assert np.array_equal(result.image, again.image) and np.array_equal(result.noise, again.noise)


@pytest.mark.parametrize(("estimator", "limit"), [("coloured", 0.02), ("pico", 0.11)])
def test_each_estimator_meets_the_dense_map_with_an_honest_error(estimator, limit):
    result = small(estimator=estimator, samples=64)
    assert error(result.noise, 1e-3 * dense()[1]) < min(limit, 1.3 * result.estimated_error)


def test_the_default_map_of_a_volume_has_the_level_of_true_repeats_in_the_object():
    shape, repeats = (7, 8, 9), 16
    scan, maps = cartesian(shape), loop_coils(COILS, shape)
    settings = {"recon.method": "wavelet", "noise_map.samples": repeats}
    reply = replay(scan.with_noise(COVARIANCE, seed=1), settings, maps)
    assert (reply.meta()["PICO_Method"], reply.meta()["PICO_Estimator"]) == ("wavelet", "repeats")
    settings = {"recon.method": "wavelet", "noise_map.estimator": "none"}
    images = replay(scan.repeated(repeats).with_noise(COVARIANCE), settings, maps).stack(IMAGE)
    inside = np.abs(phantom(shape)) > 0.1
    level = np.linalg.norm(reply[NOISE][inside]) / np.linalg.norm(images[:, inside].std(0, ddof=1))
    assert level == pytest.approx(1, abs=0.05)


def test_the_map_of_a_noisy_real_brain_meets_true_repeats_with_an_honest_error(shared):
    brain, noise, repeats = Brain.load(shared, 64), 0.076, 12
    spread = brain.spread("wavelet", noise, repeats)
    result = brain.scan("wavelet", noise, 0, samples=32)
    assert np.median(result.snr[brain.inside]) < 10 and not result.warnings
    assert distance(result.noise, spread, repeats) < min(0.15, 1.3 * result.estimated_error)
    assert np.linalg.norm(result.noise) / np.linalg.norm(spread) == pytest.approx(1, abs=0.05)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not on the path")
def test_a_brain_comes_out_as_close_to_the_truth_as_with_bart(shared, tmp_path):
    kspace = read_cfl(shared / "scans/brain_full.cfl")
    mask = poisson_disc(kspace.shape[1:], 4)
    write_cfl(tmp_path / "part", kspace[:, None] * mask)
    run_bart("ecalib -m1 part maps", tmp_path)
    run_bart(f"{PICS['wavelet']} part maps image", tmp_path)
    maps = read_cfl(tmp_path / "maps")
    coil_images = np.fft.fftshift(
        np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2)
    )
    truth = np.abs(np.sum(maps.conj() * coil_images, axis=0))
    head = truth > 0.15 * np.percentile(truth, 99)
    settings = {"noise_map.estimator": "none"}
    result = reconstruct(
        kspace * mask, maps, noise_covariance=1, preset="wavelet", settings=settings
    )
    ours, theirs = (
        error(np.abs(image[head]), truth[head])
        for image in (result.image, read_cfl(tmp_path / "image"))
    )
    assert result.converged and ours < 1.1 * theirs < 0.06


def test_a_lattice_beyond_the_coils_is_warned_of_and_a_random_mask_is_not():
    maps, lines = loop_coils(2, (24, 24)), np.arange(24)[:, None]
    options = {"noise_covariance": 1e-4, "method": "wavelet"}
    options["settings"] = {"noise_map.estimator": "none", "recon.max_iterations": 5}
    for mask, is_warned in (
        (lines % 3 == 0, True),
        (np.random.default_rng(0).random((24, 24)) < 0.3, False),
    ):
        result = reconstruct(on_grid(maps * phantom((24, 24))), maps, mask=mask, **options)
        assert ("underdetermined" in result.warning_codes) == is_warned
