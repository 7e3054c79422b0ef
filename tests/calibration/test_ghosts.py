"""Ghosts and ringing get no coil maps, which would raise g, and a vial among them does."""

import shutil

import numpy as np
import pytest
from benchmarks.bart import read_cfl, run_bart, write_cfl

from pico_recon import reconstruct
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils
from support.dense import complex_noise

DEVIATION = 1e-4


def distance_from(centre, shape):
    """In half fields of view. `centre` is (y, x)."""
    *z, y, x = np.meshgrid(*[np.linspace(-1, 1, n, endpoint=False) for n in shape], indexing="ij")
    return np.sqrt((y - centre[0]) ** 2 + (x - centre[1]) ** 2 + sum(axis**2 for axis in z))


def head_with_a_bright_spot(shape):
    spot = distance_from((0.3, 0.1), shape) < 0.12
    return 0.2 * (distance_from((0.3, 0), shape) < 0.55) + 0.8 * spot


def with_ghosts(kspace):
    """A haze from unsteady lines, and a sharp copy half a field of view away."""
    lines = kspace.shape[1:-1]
    alternating = (-1) ** np.arange(lines[-1])[:, None]
    return kspace * (1 + 0.01 * complex_noise(1, *lines, 1) + 0.008 * alternating)


def support_of(kspace, assumed_variance=1.0):
    noisy = kspace + DEVIATION * np.sqrt(2) * complex_noise(0, *kspace.shape)
    covariance = 2 * DEVIATION**2 * assumed_variance
    settings = {"noise_map.estimator": "none", "coils.kernel_size": 6 if kspace.ndim == 3 else 4}
    return reconstruct(noisy, noise_covariance=covariance, settings=settings).image != 0


@pytest.mark.parametrize(
    ("shape", "transposed"), [((64, 64), False), ((64, 64), True), ((16, 40, 32), False)]
)
def test_a_sharp_ghost_gets_no_coil_maps(shape, transposed):
    kspace = on_grid(head_with_a_bright_spot(shape) * loop_coils(8, shape))
    steady, ghostly = (
        support_of(k.swapaxes(-1, -2) if transposed else k) for k in (kspace, with_ghosts(kspace))
    )
    ghost = distance_from((-0.7, 0.1), shape) < 0.12
    assert not ghostly[ghost.T if transposed else ghost].any()
    assert ghostly.sum() < 1.03 * steady.sum()


def test_a_vial_as_faint_as_that_ghost_and_in_its_place_is_kept():
    shape = (64, 64)
    vial = distance_from((-0.7, 0.1), shape) < 0.12
    kspace = on_grid((head_with_a_bright_spot(shape) + 0.008 * vial) * loop_coils(8, shape))
    assert support_of(kspace * (1 + 0.01 * complex_noise(1, 64, 1)))[vial].all()


def test_a_faint_inside_is_kept_among_ghosts():
    shape = (64, 64)
    radius = distance_from((0, 0), shape)
    kspace = on_grid((radius < 0.65) * np.where(radius > 0.5, 1, 0.02) * loop_coils(8, shape))
    assert support_of(kspace * (1 + 0.005 * complex_noise(1, 64, 1)))[radius < 0.65].all()


@pytest.mark.parametrize("coils", [2, 4])
def test_noise_that_is_stronger_than_stated_does_not_make_a_ghost_of_a_vial(coils):
    shape = (64, 64)
    maps, vial = loop_coils(coils, shape), distance_from((-0.68, 0), shape) < 0.1
    image = 0.1 * (distance_from((0.2, 0), shape) < 0.55) + 4 * DEVIATION * vial
    assert support_of(on_grid(image * maps / np.linalg.norm(maps, axis=0)), 0.6)[vial].all()


@pytest.mark.parametrize("size", [64, 256])
def test_ringing_at_the_ends_of_a_cropped_readout_gets_no_coil_maps(size):
    fine = (size, 4 * size)
    images = (distance_from((0, 0), fine) < 0.65) * loop_coils(6, fine)
    # Twice the field of view, at a quarter of the object's resolution.
    oversampled = on_grid(images, (size, 8 * size))[..., 3 * size : 5 * size]
    profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(oversampled, -1), norm="ortho"), -1)
    kept = np.fft.ifftshift(profiles[..., size // 2 : -size // 2], -1)
    support = support_of(np.fft.fftshift(np.fft.fft(kept, norm="ortho"), -1))
    assert not support[:, [0, -1]].any()


@pytest.mark.skipif(not shutil.which("bart"), reason="no BART")
@pytest.mark.parametrize("acceleration", [3, 4])
def test_a_real_brain_with_ghosts_has_the_g_of_barts_maps(shared, tmp_path, acceleration):
    kspace = np.load(shared / "peers/chiew.npz")["kspace"]
    write_cfl(tmp_path / "kspace", kspace[:, None])
    run_bart("ecalib -m1 kspace maps", tmp_path)
    mask = np.arange(96)[:, None] % acceleration == 0
    ours, barts = (
        reconstruct(kspace, maps, mask=mask).g for maps in (None, read_cfl(tmp_path / "maps.cfl"))
    )
    assert np.percentile(ours[ours > 0], 99) < 1.1 * np.percentile(barts[barts > 0], 99)


def test_a_real_brain_with_ghosts_keeps_its_signal_and_its_published_g(shared):
    content = np.load(shared / "peers/chiew.npz")
    g = reconstruct(content["kspace"], mask=np.arange(96)[:, None] % 4 == 0).g
    image = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(content["kspace"]), axis=0))
    assert (g[image > 0.05 * image.max()] > 0).all()
    assert g.max() < 1.1 * np.nanmax(content["published_g_R4"])
