"""Maps whose object has far less noise than their background."""

import ismrmrd
import numpy as np
import pytest
import torch

from pico_recon import noise_map, reconstruct
from pico_recon.recon.sense_noise import _SenseNoise
from pico_recon.simulate.kspace import on_grid, radial
from pico_recon.simulate.objects import loop_coils
from support.dense import DenseSense, complex_noise, error


def disc(shape, radius):
    y, x = (np.arange(size) / size - 0.5 for size in shape)
    return np.hypot(y[:, None], x) < radius


def phase_difference(kspace, variance, window):
    """The function of two echoes (coil, echo, y, x), and its first-order noise in closed form."""
    window = torch.from_numpy(window)

    def echoes(data):
        images = torch.fft.ifft2(torch.fft.ifftshift(data * window, (2, 3)), norm="ortho")
        return torch.fft.fftshift(images, (2, 3)).unbind(1)

    def phase(data):
        first, second = echoes(data)
        return (second * first.conj()).sum(0).angle()

    first, second = (echo.numpy() for echo in echoes(torch.from_numpy(kspace).cdouble()))
    energy = (np.abs(first) ** 2 + np.abs(second) ** 2).sum(0)
    product = np.abs((second * first.conj()).sum(0))
    return phase, np.sqrt(variance * window.float().mean().item() / 2 * energy) / product, energy


def assert_holds_in_the_object(kspace, variance, window, **options):
    phase, truth, energy = phase_difference(kspace, variance, window)
    inside = energy > 0.02 * energy.max()
    assert np.median(truth[~inside]) > 10 * np.median(truth[inside])

    def run(**changes):
        settings = {"noise_map": {**options, **changes}}
        return noise_map(phase, kspace, noise_covariance=variance, settings=settings)

    result = run()
    assert not result.warnings and error(result.noise, truth) <= 1.3 * result.estimated_error
    in_object = error(result.noise[inside], truth[inside])
    assert in_object <= 1.3 * result.estimated_error
    unsmoothed = run(smoothing="off", samples=result.samples)
    assert in_object <= 1.1 * error(unsmoothed.noise[inside], truth[inside]) + 1e-4


@pytest.mark.parametrize("radius", [0.35, 0.12])
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "pico", "smoothing": "auto", "samples": 32}], ids=["auto", "pico"]
)
def test_a_phase_image(radius, options):
    shape = (48, 56)
    first = on_grid(loop_coils(3, shape) * disc(shape, radius))
    kspace = np.stack([first, first * 0.8j], 1) + 1e-3 * complex_noise(0, 3, 2, *shape)
    assert_holds_in_the_object(kspace.astype(np.complex64), 1e-6, disc(shape, 0.5), **options)


@pytest.mark.parametrize("radius", [1, 0.5], ids=["whole", "shutter"])
def test_the_phase_between_the_echoes_of_a_real_scan(shared, radius):
    kspace = np.zeros((20, 2, 64, 128), np.complex64)
    with ismrmrd.File(str(shared / "scans/prisma_two_echoes.h5"), "r") as file:
        for line in file["dataset"].acquisitions[:]:
            kspace[:, line.idx.contrast, line.idx.kspace_encode_step_1] = line.data
    assert_holds_in_the_object(kspace[::4], 3.5e-12, disc((64, 128), radius))


def weak_outside():
    """Spokes, their weights, and coil maps that are ten times weaker beyond a disc."""
    k, maps = radial(12, 64).reshape(-1, 2), loop_coils(4, (32, 32))
    maps = maps / np.linalg.norm(maps, axis=0) * np.where(disc((32, 32), 0.3), 1, 0.1)
    return k, 0.02 + np.linalg.norm(k, axis=1), maps.astype(np.complex64)


def sense_map(**options):
    k, weights, maps = weak_outside()
    return reconstruct(
        complex_noise(0, len(maps), len(k)),
        maps,
        trajectory=k,
        weights=weights,
        noise_covariance=1,
        settings={"recon.lambda": 0.003, "noise_map": options},
    )


def test_sense_with_coil_maps_that_are_weak_outside_the_object():
    (k, weights, maps), inside = weak_outside(), disc((32, 32), 0.25)
    truth = DenseSense(maps, k, 0.003, weights).noise
    result = sense_map(samples=32)
    assert error(result.noise[inside], truth[inside]) <= 1.3 * result.estimated_error


def test_rough_solves_keep_their_allowance_in_the_quiet_object(monkeypatch):
    rough, inside, sums = _SenseNoise.rough_covariance, torch.from_numpy(disc((32, 32), 0.25)), []

    def beside_tight_solves(model, v, accuracy):
        products, correction = rough(model, v, accuracy)
        samples = (v.conj() * products).real + correction, (v.conj() * model.covariance(v, 0)).real
        sums.append([float((sample * inside).sum()) for sample in samples])
        return products, correction

    monkeypatch.setattr(_SenseNoise, "rough_covariance", beside_tight_solves)
    sense_map(max_samples=24)
    found, tight = np.sum(sums, 0)
    assert abs((found / tight) ** 0.5 - 1) < 0.0025
