"""The maps against the spread of independently simulated scans."""

import numpy as np
import pytest

from pico_recon.simulate.kspace import on_grid, poisson_disc, radial, radial_3d, spiral
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import cartesian_scan
from support.cases import (
    COILS,
    COVARIANCE,
    assert_matches_repeats,
    cartesian,
    coil_images,
    non_cartesian,
)
from support.replay import G, replay

SCANS = {
    "cartesian": lambda: cartesian((42, 36), (1, 3), 0, oversampling=2),
    "radial": lambda: non_cartesian(radial(21, 72), (36, 36)),
    "spiral": lambda: non_cartesian(spiral(36, 8, 300)[::2], (36, 36)),
    "cartesian 3d": lambda: cartesian((12, 16, 14), (2, 2), 0),
    "radial 3d": lambda: non_cartesian(radial_3d(120, 28), (14, 14, 14)),
}


@pytest.mark.parametrize("own_maps", [False, True])
@pytest.mark.parametrize("name", SCANS)
def test_noise_and_snr_equal_the_spread_of_repeats(name, own_maps):
    scan = SCANS[name]()
    size = scan.header.encoding[0].reconSpace.matrixSize
    shape = (size.z, size.y, size.x)[size.z == 1 :]
    # Each quartile of the map then holds several thousand samples, which give its level to 1%.
    count = 40 if size.z == 1 else 20
    scan = scan.repeated(count)
    if own_maps and name.startswith("cartesian"):
        first = cartesian(shape, *([(1, 3), 20, 2] if size.z == 1 else [(2, 2), 12]))
        scan.acquisitions[: len(scan.acquisitions) // count] = first.acquisitions
    maps = None if own_maps else loop_coils(COILS, shape)
    # Probing a small volume to 1% takes long, and the repeats could not show the difference.
    settings = {"noise_map.target_error": 0.02} if name == "radial 3d" else None
    assert_matches_repeats(replay(scan.with_noise(COVARIANCE / 4), settings, maps))


@pytest.mark.parametrize("name", ["radial 3d", "caipi", "poisson"])
def test_a_lopsided_map_equals_the_spread_of_repeats(name):
    """These samplings spread noise so evenly that a flat or transposed map would pass."""
    shape = (14, 14, 14)
    masks = {
        "caipi": np.indices(shape[:2]).sum(0) % 3 == 0,
        "poisson": poisson_disc(shape[:2], 2, 6),
    }
    scan = (
        cartesian_scan(on_grid(coil_images(shape)), masks[name]) if name in masks else SCANS[name]()
    )
    gain = np.linspace(0.6, 1.4, 14)
    maps = loop_coils(COILS, shape) * gain * gain[:, None, None]  # along x and z
    # With this λ the noise follows the gain; the default would even it out.
    settings = {"recon.lambda": 3, "noise_map.samples": 32}
    assert_matches_repeats(replay(scan.repeated(24).with_noise(COVARIANCE / 4), settings, maps))


@pytest.mark.parametrize(
    ("trajectory", "shape"),
    [(radial(76, 96), (48, 48)), (spiral(48, 8, 600), (48, 48)), (radial_3d(420, 32), (16,) * 3)],
    ids=["radial", "spiral", "radial 3d"],
)
def test_a_fully_sampled_trajectory_has_a_g_near_one(trajectory, shape):
    scan = non_cartesian(trajectory, shape).with_noise(COVARIANCE)
    g = replay(scan, {"noise_map.samples": 4})[G]
    assert 0.85 < np.median(g[g > 0]) < 1.2
