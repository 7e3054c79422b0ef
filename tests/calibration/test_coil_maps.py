"""Whitening, compression and coil maps."""

import numpy as np
import pytest
import torch

from pico_recon.base.arrays import resize
from pico_recon.base.compute import select
from pico_recon.calibration.espirit import espirit
from pico_recon.calibration.whitening import whitening
from pico_recon.settings import CoilSettings
from pico_recon.simulate.kspace import on_grid, radial, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from support.cases import COILS, COVARIANCE, cartesian, coil_images, non_cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, SNR, replay


def test_whitening_gives_a_variance_of_two():
    matrix = whitening(COVARIANCE, "scan").matrix
    np.testing.assert_allclose(matrix @ COVARIANCE @ matrix.conj().T, 2 * np.eye(COILS), atol=1e-9)


def test_espirit_agrees_with_the_true_coils_and_with_sigpy():
    from sigpy.mri.app import EspiritCalib

    shape = (48, 56)
    kspace = on_grid(coil_images(shape))
    block = torch.from_numpy(kspace[:, None, 12:36, 16:40])
    maps, eigenvalue = espirit(block, 0, (1, *shape), (1, 1, 1), CoilSettings(), select("cpu"))
    inside = phantom(shape) != 0
    assert eigenvalue.numpy()[0, inside].min() > 0.95
    for other in (loop_coils(COILS, shape), EspiritCalib(kspace, show_pbar=False).run()):
        ours, other = maps.numpy()[:, 0, inside], other[:, inside]
        assert (np.abs((ours.conj() * other).sum(0)) / np.linalg.norm(other, axis=0)).min() > 0.995


@pytest.mark.parametrize("cut", [np.s_[22:36, 16:40], np.s_[12:36, 16:31]], ids=["y", "x"])
def test_espirit_finds_the_object_when_the_echo_is_near_the_edge_of_the_block(cut):
    shape = (48, 56)
    block = torch.from_numpy(on_grid(coil_images(shape))[:, None, cut[0], cut[1]].copy())
    maps, eigenvalue = espirit(block, 0, (1, *shape), (1, 1, 1), CoilSettings(), select("cpu"))
    inside = phantom(shape) != 0
    ours, truth = maps.numpy()[:, 0, inside], loop_coils(COILS, shape)[:, inside]
    assert eigenvalue.numpy()[0, inside].min() > 0.95
    assert (np.abs((ours.conj() * truth).sum(0)) / np.linalg.norm(truth, axis=0)).min() > 0.995


@pytest.mark.parametrize("shape", [(150, 201), (110, 14, 12)])
def test_espirit_maps_on_a_large_grid_lie_where_the_true_coils_do(shape):
    kspace = torch.from_numpy(on_grid(coil_images(shape))).reshape(COILS, -1, *shape[-2:])
    grid = tuple(kspace.shape[1:])
    block = resize(kspace, tuple(min(24, n) for n in grid))
    maps, eigenvalue = espirit(block, 0, grid, (1, 1, 1), CoilSettings(), select("cpu"))
    maps, inside = maps.numpy().reshape(COILS, *shape), phantom(shape) != 0
    np.testing.assert_allclose(np.linalg.norm(maps, axis=0), 1, atol=1e-5)
    assert eigenvalue.numpy().reshape(shape)[inside].min() > 0.95
    coils = loop_coils(COILS, shape)
    coils /= np.linalg.norm(coils, axis=0)

    def misfit(truth):
        return np.mean(1 - np.abs((maps.conj() * truth).sum(0))[inside] ** 2)

    longest = 1 + np.argmax(shape)
    assert misfit(coils) < 1e-3
    assert misfit(coils) < min(misfit(np.roll(coils, step, longest)) for step in (-1, 1))


@pytest.mark.parametrize(
    "trajectory", [radial(17, 128), spiral(64, 12, 700)[::2]], ids=["radial", "spiral"]
)
def test_an_undersampled_centre_gives_maps_as_good_as_the_true_ones(trajectory):
    shape = (64, 64)
    white = np.eye(COILS) * 1e-5
    scan = non_cartesian(trajectory, shape).with_noise(white)
    maps, truth = loop_coils(COILS, shape), np.linalg.norm(coil_images(shape), axis=0)

    def image_error(coil_maps):
        image = replay(scan, {"noise_map.samples": 1}, coil_maps)[IMAGE][truth > 0]
        return error(image * truth[truth > 0].mean() / image.mean(), truth[truth > 0])

    assert image_error(None) < 1.15 * image_error(maps / np.linalg.norm(maps, axis=0))


def test_compression_costs_snr_and_the_map_shows_it():
    scan = cartesian(acceleration=(1, 2)).with_noise(COVARIANCE)
    maps = loop_coils(COILS, (40, 36))
    full, five, three = (replay(scan, {"coils.virtual": n}, maps) for n in (None, 5, 3))
    assert (five[NOISE] >= 0.9999 * full[NOISE]).all()
    assert three[SNR].mean() < 0.95 * five[SNR].mean()


@pytest.mark.parametrize("shape", [(40, 36), (12, 16, 14)])
def test_jsense_maps_unfold_the_image(shape):
    scan = cartesian(shape, (1, 2), 12).with_noise(np.eye(COILS) * 1e-8)
    settings = {"coils.method": "jsense", "coils.calibration_size": 12, "coils.kernel_size": 5}
    image, truth = replay(scan, settings)[IMAGE], np.linalg.norm(coil_images(shape), axis=0)
    assert error(image * np.linalg.norm(truth) / np.linalg.norm(image), truth) < 0.1
