"""Cartesian images and exact maps against dense float64 solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pico_recon import InputError, reconstruct
from pico_recon.simulate.objects import channel_covariance, loop_coils
from support.dense import DenseSense, complex_noise, error, grid_points


def lines(shape, rows):
    mask = np.zeros(shape, bool)
    mask[..., rows, :] = True
    return mask


def caipi(shape):
    z, y, _ = np.indices(shape)
    return (y + 2 * z) % 4 == 0


def check(mask, weight, maps):
    covariance = channel_covariance(len(maps), 0.3)
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    kspace = complex_noise(0, *maps.shape) * mask
    dense = DenseSense(np.tensordot(white, maps, 1), grid_points(mask), weight)
    result = reconstruct(
        kspace, maps, noise_covariance=covariance, settings={"recon.lambda": weight}
    )
    assert result.estimator == "exact" and result.estimated_error == 0
    np.testing.assert_allclose(result.g, dense.cartesian_g(), rtol=1e-3)
    np.testing.assert_allclose(result.noise, dense.noise, rtol=1e-3)
    assert error(result.image, dense.image(white @ kspace[:, mask])) < 1e-3
    np.testing.assert_allclose(result.snr * result.noise, np.abs(result.image), rtol=1e-5)
    return result


@pytest.mark.parametrize("weight", [0, 0.02])
@pytest.mark.parametrize(
    "mask",
    [
        lines((16, 16), slice(0, None, 2)),
        lines((15, 11), slice(1, None, 3)),
        lines((17, 12), slice(0, None, 2)),
        lines((20, 9), slice(1, None, 3)),
        lines((18, 13), [0, 3, 5, 8, 9, 10, 12, 15, 17]),
        caipi((8, 8, 5)),
        lines((4, 10, 7), slice(1, None, 2)),
    ],
    ids=["even", "odd", "R∤N", "R∤N offset", "irregular", "caipi", "3d"],
)
def test_image_and_maps_equal_a_dense_solve(mask, weight):
    check(mask, weight, loop_coils(8, mask.shape))


@given(st.integers(7, 14), st.integers(3, 9), st.sampled_from([0, 1e-3, 0.1]), st.integers(0, 99))
def test_any_lines_and_any_support(height, width, weight, seed):
    random = np.random.default_rng(seed)
    rows = random.random(height) < 0.5
    rows[[0, height // 2, -1]] = True
    maps = complex_noise(seed + 1, 10, height, width) * (random.random((height, width)) < 0.8)
    check(lines((height, width), rows), weight, maps)


def test_full_sampling_has_a_g_of_one():
    result = check(np.ones((12, 15), bool), 0, loop_coils(4, (12, 15)))
    np.testing.assert_allclose(result.g, 1, atol=1e-5)


def test_uniform_sampling_gives_the_classical_sense_g():
    maps = loop_coils(6, (24, 10)).astype(complex)
    kspace = complex_noise(0, *maps.shape) * lines((24, 10), slice(0, None, 3))
    folded = maps.reshape(6, 3, 8, 10)
    gram = np.einsum("cayx,cbyx->yxab", folded.conj(), folded)
    g = np.sqrt(np.einsum("yxaa,yxaa->ayx", np.linalg.inv(gram), gram).real).reshape(24, 10)
    np.testing.assert_allclose(reconstruct(kspace, maps, noise_covariance=1).g, g, rtol=1e-3)


def test_too_few_coils_are_regularised_or_refused():
    maps = loop_coils(2, (16, 8))
    kspace = complex_noise(0, *maps.shape) * lines((16, 8), slice(0, None, 4))
    assert "cannot unfold" in reconstruct(kspace, maps, noise_covariance=1).warnings[0]
    with pytest.raises(InputError, match=r"recon\.lambda"):
        reconstruct(kspace, maps, noise_covariance=1, settings={"recon.lambda": 0})


def test_a_mask_does_not_turn_zero_filling_into_data():
    maps, mask = loop_coils(6, (16, 12)), lines((16, 12), slice(0, None, 2))
    kspace = complex_noise(0, *maps.shape)
    kspace[:, :4] = kspace[..., :3] = 0
    masked = reconstruct(kspace, maps, mask=mask, noise_covariance=1)
    assert error(masked.noise, reconstruct(kspace * mask, maps, noise_covariance=1).noise) < 1e-5
