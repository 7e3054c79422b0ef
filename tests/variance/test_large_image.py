"""The default estimator at 128², where it takes its error over blocks of several voxels."""

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, binary_fill_holes

from pico_recon import reconstruct
from pico_recon.simulate.kspace import radial, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from support.dense import DenseSense, complex_noise, error
from support.sampled_variances import exact_noise

LAMBDA = 0.05
VOXELS = 40


def test_the_sampled_variances_equal_dense_ones():
    maps, k = loop_coils(3, (14, 12)), radial(9, 24).reshape(-1, 2)
    maps[:, :3] = 0
    weights, voxels = 0.02 + np.linalg.norm(k, axis=1), np.array([[3, 0], [8, 5], [13, 11]])
    dense = DenseSense(maps, k, LAMBDA, weights).noise[tuple(voxels.T)]
    assert exact_noise(maps, k, weights, LAMBDA, voxels) == pytest.approx(dense, rel=2e-4)


def test_the_default_map_of_a_spiral_is_as_close_to_exact_variances_as_it_says():
    shape = (128, 128)
    inside = binary_fill_holes(phantom(shape) != 0)
    support = binary_dilation(inside, iterations=3)
    maps = loop_coils(4, shape) * support
    k = spiral(128, 16, 1200)[::2].reshape(-1, 2)
    weights = np.minimum(0.01 + np.linalg.norm(k, axis=1), 0.5)
    result = reconstruct(
        complex_noise(0, len(maps), len(k)),
        maps,
        trajectory=k,
        weights=weights,
        noise_covariance=1,
        settings={"recon.lambda": LAMBDA},
    )
    assert result.estimator == "coloured" and result.estimated_error <= 0.01
    voxels = np.random.default_rng(0).choice(np.argwhere(support), VOXELS, replace=False)
    exact, at = exact_noise(maps, k, weights, LAMBDA, voxels), tuple(voxels.T)
    limit = 1.3 * result.estimated_error
    for part in (support[at], inside[at]):
        assert error(result.noise[at][part], exact[part]) <= limit
    wrong_maps = (result.noise * 2**0.5, np.full(shape, exact.mean()), result.noise.T)
    for wrong in (values[at] for values in wrong_maps):
        assert error(wrong[wrong > 0], exact[wrong > 0]) > 2 * limit
