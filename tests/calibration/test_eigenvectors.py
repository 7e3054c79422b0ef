"""No eigenvectors are found on a GPU, where some versions of cuSOLVER give wrong ones."""

import pytest

from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance
from pico_recon.simulate.scans import cartesian_scan
from support.cases import coil_images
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
