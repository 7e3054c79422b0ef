"""The maps against the spread of independently simulated scans."""

import numpy as np
import pytest

from pico_recon.simulate.kspace import radial, radial_3d, spiral
from pico_recon.simulate.objects import loop_coils
from support.cases import COILS, COVARIANCE, assert_matches_repeats, cartesian, non_cartesian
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
    scan = scan.repeated(80)
    if own_maps and name.startswith("cartesian"):
        first = cartesian(shape, *([(1, 3), 20, 2] if size.z == 1 else [(2, 2), 12]))
        scan.acquisitions[: len(scan.acquisitions) // 80] = first.acquisitions
    maps = None if own_maps else loop_coils(COILS, shape)
    assert_matches_repeats(replay(scan.with_noise(COVARIANCE / 4), coil_maps=maps))


@pytest.mark.parametrize(
    ("trajectory", "shape"),
    [(radial(76, 96), (48, 48)), (spiral(48, 8, 600), (48, 48)), (radial_3d(420, 32), (16,) * 3)],
    ids=["radial", "spiral", "radial 3d"],
)
def test_a_fully_sampled_trajectory_has_a_g_near_one(trajectory, shape):
    scan = non_cartesian(trajectory, shape).with_noise(COVARIANCE)
    g = replay(scan, {"noise_map.samples": 16})[G]
    assert 0.85 < np.median(g[g > 0]) < 1.2
