"""The calibration's eigenvectors. None are found on a GPU, where cuSOLVER can give wrong ones."""

import numpy as np
import pytest
import torch

from pico_recon.base.compute import select
from pico_recon.calibration.espirit import _patch_covariance
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance
from pico_recon.simulate.scans import cartesian_scan
from pico_recon.solvers.subspace_iteration import strongest_eigenpairs
from support.cases import coil_images
from support.dense import complex_noise, error
from support.fake_cuda import fake_cuda
from support.replay import assert_same_maps, replay

SHAPE, COILS = (24, 20), 20


@pytest.mark.parametrize("settings", [{}, {"recon.method": "grappa"}, {"coils.virtual": 18}])
def test_many_coils_are_decomposed_on_the_host(settings):
    scan = cartesian_scan(on_grid(coil_images(SHAPE, COILS)), None, 12, None, (1, 2))
    scan = scan.with_noise(channel_covariance(COILS, 0.004))
    settings = {"coils.crop": 0, **settings}
    with fake_cuda() as gpu:
        reply = replay(scan, settings)
    assert reply.meta()["PICO_Device"] == "cuda:0"
    assert gpu.waits["linalg_eigh"] == gpu.waits["linalg_svd"] == 0
    assert_same_maps(reply, replay(scan, {**settings, "device": "cpu"}), 5e-3)


def with_eigenvalues(values):
    vectors = np.linalg.qr(complex_noise(0, len(values), len(values)))[0]
    return torch.from_numpy((vectors * values) @ vectors.conj().T).cfloat(), vectors


@pytest.mark.parametrize(
    ("values", "found"),
    [
        (0.9 ** np.arange(520), 66),
        (np.r_[np.ones(66), np.zeros(454)], 66),
        (0.9 ** np.arange(520) + 4e-4, 520),
        (0.99 ** np.arange(520), 520),
        (1e-4 * 0.9 ** np.arange(520), 520),
    ],
    ids=["steep", "equal", "noise near the cut", "too many", "all below the floor"],
)
def test_the_strongest_eigenvectors_are_found_alone_only_where_they_stand_out(values, found):
    matrix, truth = with_eigenvalues(values)
    energy, vectors = strongest_eigenpairs(matrix, 2e-4, 1e-3, select("cpu"))
    assert len(energy) == found
    np.testing.assert_allclose(energy.flip(0)[:66], values[:66], rtol=5e-3)
    strongest, truth = vectors[:, -66:].numpy(), truth[:, :66]
    assert error(strongest @ strongest.conj().T, truth @ truth.conj().T) < 2e-3


def test_the_covariance_of_a_volumes_patches():
    block, kernel = complex_noise(0, 3, 5, 7, 9), (2, 3, 4)
    windows = np.lib.stride_tricks.sliding_window_view(block, (3, *kernel))
    patches = windows.reshape(-1, 3 * 24).T
    found = _patch_covariance(torch.from_numpy(block), kernel, select("cpu"))
    assert error(found.numpy(), patches @ patches.conj().T) < 1e-12


def test_a_gpu_leaves_the_strongest_eigenvectors_to_the_host():
    matrix, _ = with_eigenvalues(0.9 ** np.arange(520))
    with fake_cuda() as gpu:
        energy, vectors = strongest_eigenpairs(matrix.to("cuda"), 0, 1e-3, select("cuda"))
        assert energy.device.type == vectors.device.type == "cuda" and len(energy) == 66
    assert gpu.waits["linalg_eigh"] == 0
