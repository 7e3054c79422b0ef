"""No eigenvectors are found on a GPU, where some versions of cuSOLVER give wrong ones."""

import pytest

from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import channel_covariance
from pico_recon.simulate.scans import cartesian_scan, trajectory_scan
from support.cases import coil_images
from support.fake_cuda import fake_cuda
from support.replay import assert_same_maps, replay

SHAPE, COILS = (24, 20), 20


@pytest.mark.parametrize(
    ("is_radial", "settings"),
    [(False, {}), (False, {"recon.method": "grappa"}), (True, {"coils.virtual": 18})],
)
def test_many_coils_are_decomposed_on_the_host(is_radial, settings):
    images, k = coil_images(SHAPE, COILS), radial(31, 48)
    if is_radial:
        scan = trajectory_scan(along(k, images), k, SHAPE)
    else:
        scan = cartesian_scan(on_grid(images), None, 12, None, (1, 2))
    scan = scan.with_noise(channel_covariance(COILS, 0.004))
    settings = {"noise_map.samples": 2, "coils.crop": 0, **settings}
    with fake_cuda() as gpu:
        reply = replay(scan, settings)
    assert reply.meta()["PICO_Device"] == "cuda:0"
    assert gpu.waits["linalg_eigh"] == gpu.waits["linalg_svd"] == 0
    assert_same_maps(reply, replay(scan, {**settings, "device": "cpu"}), 5e-3)
