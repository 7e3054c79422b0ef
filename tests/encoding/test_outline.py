"""The outline of Cartesian sampling, the lattice in it, and what follows from the two."""

import numpy as np
import pytest
import torch
from benchmarks.bart import read_cfl
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from pico_recon import reconstruct
from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.lattice_g import can_unfold
from pico_recon.encoding.outline import outline
from pico_recon.recon.default_lambda import IRREGULAR_LAMBDA, default_lambda
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import cartesian_scan
from support.dense import DenseSense, complex_noise, error, grid_points
from support.replay import replay


def centred(shape):
    return np.indices(shape) - np.reshape(shape, (-1, *[1] * len(shape))) // 2


def with_a_block(shape, width, step=2):
    y, x = centred(shape)
    return (y % step == 0) | (np.maximum(np.abs(y + 0.5), np.abs(x + 0.5)) < width / 2)


def sampling_of(mask):
    return CartesianSampling((1, *mask.shape), mask[None])


@given(st.sampled_from([(1, 9, 14), (11, 8, 1), (6, 7, 5)]), st.integers(0, 999))
def test_the_outline_is_the_convex_hull(shape, seed):
    mask = np.random.default_rng(seed).random(shape) < 0.25
    flat = mask.squeeze()
    inside = Delaunay(np.argwhere(flat)).find_simplex(np.argwhere(flat | True), tol=1e-9) >= 0
    np.testing.assert_array_equal(outline(mask).ravel(), inside)


@pytest.mark.parametrize("shape", [(28, 24), (36, 30)], ids=["direct", "by CG"])
def test_a_central_block_on_a_lattice_gives_the_dense_solve(shape):
    mask, maps, image = with_a_block(shape, 12), loop_coils(8, shape), phantom(shape)
    kspace = on_grid(maps * image) * mask
    result, fine = (
        reconstruct(kspace, maps, noise_covariance=1, settings=settings)
        for settings in ({}, {"noise_map.target_error": 1e-3})
    )
    truth = DenseSense(maps, grid_points(mask), 0).cartesian_g()
    assert error(fine.g, truth) < 1e-3
    assert error(result.image, image) < 1e-3
    assert result.g.mean() == pytest.approx(truth.mean(), rel=1e-3)
    assert error(result.g, truth) < (1.3 * result.estimated_error or 1e-3)


def test_grappa_fills_the_ends_of_short_lines():
    shape = (64, 60)
    mask, maps, image = with_a_block(shape, 24), loop_coils(8, shape), phantom(shape)
    kspace = on_grid(maps * image) + 1e-6 * complex_noise(0, *maps.shape)
    short, whole = (
        reconstruct(kspace * one, maps, noise_covariance=1e-12, settings={"recon.method": "grappa"})
        for one in (mask, mask.any(axis=1, keepdims=True))
    )
    assert error(short.image, image) < 1.5 * error(whole.image, image) < 0.02


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_the_folded_brain_has_the_r_of_its_samples(method, shared):
    kspace = read_cfl(shared / "scans/brain_folded.cfl")
    sampled = kspace.any(axis=0)
    scan = cartesian_scan(kspace, sampled.any(axis=1))
    reply = replay(scan, {"recon.method": method, "noise_map.estimator": "none"})
    stated = float(reply.meta(1)["PICO_Acceleration"])
    assert stated == pytest.approx(sampled.size / sampled.sum(), rel=1e-3)
    assert stated == pytest.approx(1.98, abs=0.01)


def test_a_few_samples_that_are_left_out_are_gaps_and_no_zeros():
    shape = (24, 20)
    mask, maps, image = np.ones(shape, bool), loop_coils(6, shape), phantom(shape)
    mask[11, 8:12] = False
    result = reconstruct(on_grid(maps * image) * mask, maps, noise_covariance=1)
    assert error(result.image, image) < 1e-3
    grappa = {"recon.method": "grappa"}
    zeros = reconstruct(on_grid(maps * image) * mask, maps, noise_covariance=1, settings=grappa)
    assert "lines_missing" in zeros.warning_codes


def test_the_zeros_of_coarsely_quantised_data_are_samples():
    kspace = np.round(2.5 * complex_noise(0, 1, 40, 36))
    assert (kspace[0, :, [0, -1]] == 0).any()
    kspace[0, 20, 18] = 100
    result = reconstruct(kspace, noise_covariance=6.4)
    np.testing.assert_allclose(result.g, 1, rtol=1e-4)


@pytest.mark.parametrize("exponent", [1, 2, 3], ids=["diamond", "ellipse", "rounded"])
@pytest.mark.parametrize("kind", ["lattice", "lattice and block", "random"])
def test_a_shutter_of_any_shape_is_no_acceleration(kind, exponent):
    shape = (96, 80)
    y, x = centred(shape)
    shutter = np.abs(y / 48) ** exponent + np.abs(x / 40) ** exponent <= 1
    mask = {
        "lattice": lambda: (y + x) % 3 == 0,
        "lattice and block": lambda: with_a_block(shape, 16, 3),
        "random": lambda: np.random.default_rng(0).random(shape) < 0.35,
    }[kind]()
    truth = shutter.sum() / (mask & shutter).sum()
    assert sampling_of(mask & shutter).acceleration == pytest.approx(truth, rel=0.04)


def test_central_lines_do_not_hide_partial_fourier():
    y = np.arange(128) - 64
    lines = ((y % 4 == 0) | (np.abs(y) < 12)) & (y >= -56)
    sampling = CartesianSampling((1, 128, 8), lines[None, :, None])
    assert sampling.acceleration == 120 / lines.sum()


def default_lambda_of(lines):
    """With random coils, which can unfold any lattice."""
    shape = (*lines.shape[:2], 4)
    maps = torch.from_numpy(complex_noise(0, 16, 1, *shape)).cfloat()
    return default_lambda(Encoding(maps, CartesianSampling(shape, lines), select("cpu")))


@given(st.integers(2, 8), st.integers(40, 70), st.booleans(), st.integers(0, 999))
def test_more_data_never_raise_the_default_lambda(step, size, is_volume, seed):
    random = np.random.default_rng(seed)
    z, y = np.indices((12 if is_volume else 1, size))
    mask = (y + z * random.integers(step)) % step == random.integers(step)
    for share in (0, 1 / mask.size, 0.02, 0.1, 0.5):
        mask = mask | (random.random(mask.shape) < share)
        assert default_lambda_of(mask[..., None]) == 0


def test_random_lines_keep_their_default_lambda():
    lines = np.random.default_rng(0).random((1, 256, 1)) < 0.35
    assert default_lambda_of(lines) == IRREGULAR_LAMBDA


def test_one_more_line_on_a_lattice_lowers_the_noise_a_little():
    shape = (64, 12)
    maps, lattice = loop_coils(12, shape), (np.arange(64) % 4 == 0)[:, None]
    kspace = complex_noise(0, *maps.shape)
    before, after = (
        reconstruct(kspace * mask, maps, noise_covariance=1).noise
        for mask in (lattice, lattice | (np.arange(64) == 13)[:, None])
    )
    assert (after < before * 1.0001).all() and after.mean() > 0.85 * before.mean()


def test_what_cg_cannot_unfold_without_regularisation_keeps_its_maps(monkeypatch):
    monkeypatch.setattr("pico_recon.recon.sense._LARGEST_UNREGULARISED", 0)  # as for a large image
    shape = (40, 32)
    mask, maps = with_a_block(shape, 4, 4), loop_coils(5, shape)
    kspace = on_grid(maps * phantom(shape)) * mask
    result = reconstruct(kspace, maps, noise_covariance=1, settings={"noise_map.samples": 2})
    assert result.converged and "lambda_raised" in result.warning_codes


@pytest.mark.parametrize("has_half_echo", [False, True])
def test_coils_that_cannot_unfold_the_object_get_a_warning(has_half_echo):
    shape = (32, 28)
    y, x = centred(shape) / 16
    mask = (np.arange(32) % 2 == 0)[:, None] & ((x > -0.2) | (not has_half_echo))

    def result(slope):
        """Two coils whose ratio changes along y by this slope."""
        maps = np.stack([np.exp(x + slope * y), np.exp(-x - slope * y)])
        return reconstruct(on_grid(maps * phantom(shape)) * mask, maps, noise_covariance=1)

    assert not {"unfolding_poor", "lambda_raised"} & set(result(1).warning_codes)
    in_one_column = result(np.where(x == 0, 0.001, 1))
    assert in_one_column.g.max() > 600 and "unfolding_poor" in in_one_column.warning_codes
    assert "lambda_raised" in result(0.001).warning_codes


@pytest.mark.parametrize("shift", [0, 1, 2])
def test_a_lattice_keeps_a_lambda_of_0_up_to_a_median_g_of_10(shift):
    shape = (24, 24)
    y, x = centred(shape)
    mask = (y + shift * x) % 4 == 0
    for share in (1, 0.3, 0.1, 0.03, 0.01):  # the coils become ever more alike
        maps = 1 + share * loop_coils(8, shape) / np.abs(loop_coils(8, shape)).max()
        maps = maps * np.exp(share * 1j * np.arange(8)[:, None, None] * (x + y**2 / 12) / 12)
        median = np.median(DenseSense(maps, grid_points(mask), 0).cartesian_g())
        found = can_unfold(torch.from_numpy(maps[:, None]), sampling_of(mask).coverage.lattice)
        assert found == (median < 10) or 8 < median < 12


@pytest.mark.parametrize("kind", ["every 8th and the centre", "every 4th but one"])
def test_lines_that_hold_only_a_hopeless_lattice_are_regularised(kind):
    shape, y = (96, 16), np.arange(96) - 48
    lines = (y % 8 == 0) | (np.abs(y) < 4) if "8th" in kind else (y % 4 == 0) & (y != 20)
    maps = loop_coils(15, shape)
    kspace = complex_noise(0, *maps.shape) * lines[:, None]
    default, regularised = (
        reconstruct(kspace, maps, noise_covariance=1, settings={"recon.lambda": value})
        for value in (None, IRREGULAR_LAMBDA)
    )
    np.testing.assert_array_equal(default.g, regularised.g)


def unequal_readouts(kind):
    y, x = centred((64, 64))
    lattice, centre = y % 2 == 0, np.abs(y + 0.5) < 10
    return {
        "whole calibration lines beside half echoes": (lattice & (x >= -16)) | centre,
        "shifted by a sample": (lattice | centre) & (x != np.where(y % 4, -32, 31)),
        "bipolar": np.where(lattice, x >= -20, x <= 20),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["whole calibration lines beside half echoes", "shifted by a sample"]
)
def test_ends_of_readouts_that_are_no_gaps_keep_exact_maps(kind):
    mask, maps = unequal_readouts(kind), loop_coils(8, (64, 64))
    kspace = on_grid(maps * phantom((64, 64))) * mask
    for method in ("sense", "grappa"):
        result = reconstruct(kspace, maps, noise_covariance=1, settings={"recon.method": method})
        assert result.estimator == "exact" and "lines_missing" not in result.warning_codes
        assert error(result.image, phantom((64, 64))) < 0.15


def test_grappa_keeps_the_image_of_bipolar_half_echoes_with_a_warning():
    maps = loop_coils(8, (64, 64))
    kspace = on_grid(maps * phantom((64, 64))) * unequal_readouts("bipolar")
    result = reconstruct(kspace, maps, noise_covariance=1, settings={"recon.method": "grappa"})
    assert "lines_missing" in result.warning_codes and error(result.image, phantom((64, 64))) < 0.2
