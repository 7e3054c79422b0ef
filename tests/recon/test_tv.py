"""TV against an independent solver and BART, and its maps against differences and repeats."""

import functools
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from benchmarks.bart import read_cfl, run_bart, write_cfl

from pico_recon import InputError, reconstruct
from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.recon.compressed_sensing import noise as sensing_noise
from pico_recon.recon.compressed_sensing.solver import CompressedSensing
from pico_recon.recon.tv import TotalVariationProx
from pico_recon.simulate.kspace import along, on_grid, poisson_disc, radial
from pico_recon.simulate.objects import loop_coils, textured_phantom
from pico_recon.simulate.scans import cartesian_scan, trajectory_scan
from support.cases import COILS, COVARIANCE, cartesian, non_cartesian
from support.dense import complex_noise, error, fourier_matrix, grid_points
from support.replay import IMAGE, NOISE, replay

SHAPE = (8, 7)
WEIGHT = 0.02


@functools.cache
def small(flat=False):
    maps = loop_coils(3, SHAPE)
    maps /= np.linalg.norm(maps, axis=0)
    mask = np.random.default_rng(0).random(SHAPE) < 0.6
    mask[[0, 4, -1], [0, 3, -1]] = True
    kspace = on_grid(maps * (1 if flat else textured_phantom(SHAPE))) * mask

    def run(data=kspace, variance=1e-10, **noise_map):
        recon = {"method": "tv", "lambda": WEIGHT, "tolerance": 1e-6}
        settings = {"recon": recon, "noise_map": noise_map}
        return reconstruct(data, maps, noise_covariance=variance, settings=settings)

    encoding = Encoding(
        torch.from_numpy(maps[:, None, None]),
        CartesianSampling((1, *SHAPE), mask[None]),
        select("cpu"),
    )
    a = (fourier_matrix(grid_points(mask), SHAPE) * maps.reshape(3, 1, -1)).reshape(-1, mask.size)
    return SimpleNamespace(run=run, kspace=kspace, mask=mask, encoding=encoding, a=a)


def minimiser(a, data, peak):
    """Dense ADMM in float64, for each column of `data`."""
    eye = np.eye(a.shape[1]).reshape(*SHAPE, -1)
    d = np.concatenate([np.roll(eye, -1, axis) - eye for axis in (0, 1)]).reshape(-1, a.shape[1])
    inverse, rhs = np.linalg.inv(a.conj().T @ a + 0.3 * d.T @ d), a.conj().T @ data
    z = u = np.zeros((len(d), data.shape[1]))
    for _ in range(600):
        x = inverse @ (rhs + 0.3 * d.T @ (z - u))
        v = d @ x + u
        z = v * np.maximum(1 - WEIGHT * peak / 0.3 / np.abs(v).clip(1e-30), 0)
        u = v - z
    return x


@functools.cache
def dense():
    """The minimiser, and its noise map for σ² = 1 from a dense Jacobian by finite differences."""
    case = small()
    data = case.kspace[:, case.mask].reshape(-1, 1).astype(complex)
    peak = np.abs(case.a.conj().T @ data).max()  # the brightest 1% of 56 voxels
    steps = 1e-7 * np.hstack([np.zeros_like(data), np.eye(len(data)), 1j * np.eye(len(data))])
    x = minimiser(case.a, data + steps, peak)
    jacobian = (x[:, 1:] - x[:, :1]) / 1e-7
    return x[:, 0].reshape(SHAPE), jacobian, np.linalg.norm(jacobian, axis=1).reshape(SHAPE) / 2


def test_the_image_is_the_minimiser():
    result = small().run(samples=1)
    assert result.converged and error(result.image, dense()[0]) < 1e-4


def test_a_fully_sampled_image_takes_few_iterations():
    """With M = I, a step above 1 and full momentum would oscillate for dozens."""
    encoding = Encoding(
        torch.ones((1, 1, 1, 24, 24), dtype=torch.complex64),
        CartesianSampling((1, 24, 24), np.ones((1, 24, 1), bool)),
        select("cpu"),
    )
    rhs = torch.from_numpy(textured_phantom((24, 24))).cfloat()[None, None, None]
    solution = CompressedSensing(encoding, TotalVariationProx, 0.002, 1e-5, 500).solve(rhs)
    assert solution.converged and solution.iterations < 20


def test_the_jacobian_equals_a_dense_one_from_finite_differences():
    case = small()
    rhs = case.encoding.adjoint(torch.from_numpy(case.kspace[:, case.mask]))[None]
    # One edge is within 1e-4 of being flat, and the Jacobian settles long after the image.
    method = CompressedSensing(case.encoding, TotalVariationProx, WEIGHT, 0, 400)
    model = method.propagation(rhs, method.solve(rhs), 1)
    jacobian = dense()[1]
    change = complex_noise(0, 1, 3, int(case.mask.sum())).astype(np.complex64)
    expected = jacobian @ np.concatenate([change.real.ravel(), change.imag.ravel()])
    assert error(model.tangents(torch.from_numpy(change), 0).numpy().ravel(), expected) < 5e-3
    probe = complex_noise(1, 1, 1, *SHAPE).astype(np.complex64)
    expected = jacobian @ (jacobian.conj().T @ probe.ravel()).real
    assert error(model.covariance(torch.from_numpy(probe), 0).numpy().ravel(), expected) < 5e-3


@pytest.mark.parametrize(("estimator", "samples"), [("coloured", 16), ("pico", 60), ("pmr", 60)])
def test_each_estimator_meets_the_dense_map_with_an_honest_error(estimator, samples):
    result = small().run(estimator=estimator, samples=samples, variance=1e-6)
    assert error(result.noise, 1e-3 * dense()[2]) < min(0.11, 1.3 * result.estimated_error)


@pytest.mark.parametrize("estimator", ["auto", "coloured"])
def test_the_map_is_finite_where_the_image_is_flat(estimator):
    result = small(flat=True).run(samples=4, estimator=estimator)
    assert np.ptp(np.abs(result.image)) < 1e-3
    assert np.isfinite(result.snr).all() and result.g.min() > 0 and result.g.max() < 0.7


@pytest.mark.parametrize("name", ["cartesian", "radial"])
def test_at_high_snr_the_first_order_map_equals_the_spread_of_repeats(name):
    shape, k = (16, 16), radial(13, 32)
    maps = loop_coils(COILS, shape)
    maps /= np.linalg.norm(maps, axis=0)
    images = maps * (1 + 0.2 * complex_noise(0, *shape))
    if name == "radial":
        scan = trajectory_scan(along(k, images), k, shape)
    else:
        scan = cartesian_scan(on_grid(images), acceleration=(1, 2))
    settings = {"recon.method": "tv", "recon.lambda": 0.01, "noise_map.samples": 16}
    first_order = {**settings, "noise_map.estimator": "coloured"}
    noise = replay(scan.with_noise(COVARIANCE / 100, seed=1), first_order, maps)[NOISE]
    only_images = {**settings, "noise_map.estimator": "none", "output.complex": True}
    repeats = replay(scan.repeated(40).with_noise(COVARIANCE / 100), only_images, maps)
    spread = repeats.stack(IMAGE).std(0, ddof=1) / 2**0.5
    for region in np.array_split(np.argsort(noise.ravel()), 2):
        ratio = np.linalg.norm(spread.ravel()[region]) / np.linalg.norm(noise.ravel()[region])
        assert ratio == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "scan",
    [cartesian((16, 16)), non_cartesian(radial(13, 32), (16, 16)), cartesian((8, 8, 8))],
    ids=["cartesian", "radial", "3d"],
)
@pytest.mark.parametrize(
    ("estimator", "model"), [("auto", "nonlinear"), ("coloured", "first-order")]
)
def test_four_series_name_their_noise_model_and_each_frame_has_its_own(scan, estimator, model):
    noise_map = {"samples": 2, "estimator": estimator}
    settings = {"recon.method": "tv", "noise_map": noise_map, "recon.tolerance": 1e-3}
    reply = replay(scan.repeated(2).with_noise(COVARIANCE), settings)
    assert [image.image_series_index for image in reply.images] == [1, 20, 300, 3000] * 2
    assert (reply.meta(IMAGE)["PICO_Method"], reply.meta()["PICO_NoiseModel"]) == ("tv", model)
    assert not np.array_equal(*reply.stack(NOISE))


def test_a_jacobian_too_large_for_memory_is_refused_and_the_default_needs_none(monkeypatch):
    monkeypatch.setattr(sensing_noise, "jacobian_bytes", lambda *_: 10**15)
    assert small().run(samples=2).estimator == "repeats"
    with pytest.raises(InputError, match=r"needs 1000000\.0 GB"):
        small().run(samples=2, estimator="pico")


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not on the path")
def test_a_brain_comes_out_as_close_to_the_truth_as_with_bart(shared, tmp_path):
    kspace = read_cfl(shared / "scans/brain_full.cfl")
    mask = poisson_disc(kspace.shape[1:], 4)
    write_cfl(tmp_path / "full", kspace[:, None])
    write_cfl(tmp_path / "part", kspace[:, None] * mask)
    run_bart("ecalib -m1 part maps", tmp_path)
    run_bart("pics -S full maps truth", tmp_path)
    truth = np.abs(read_cfl(tmp_path / "truth"))

    def distance(image):
        return error(np.abs(image) * np.linalg.norm(truth) / np.linalg.norm(image), truth)

    theirs = []
    for weight in (0.002, 0.005):
        run_bart(f"pics -S -i100 -R T:3:0:{weight} part maps image", tmp_path)
        theirs.append(distance(read_cfl(tmp_path / "image")))
    settings = {"recon.method": "tv", "noise_map.estimator": "none"}
    maps = read_cfl(tmp_path / "maps")
    ours = reconstruct(kspace * mask, maps, noise_covariance=1, settings=settings)
    assert distance(ours.image) < 1.02 * min(theirs)


def test_smoothing_leaves_the_edges_of_a_tv_map_alone():
    shape = (24, 24)
    image = np.where(np.arange(24) < 12, 1, 1 + complex_noise(0, *shape))
    settings = {"recon.method": "tv", "recon.lambda": 0.03, "recon.tolerance": 1e-4}

    def run(**noise_map):
        chosen = {**settings, "noise_map": {"estimator": "coloured", **noise_map}}
        return reconstruct(on_grid(image[None]) + 1e-9, noise_covariance=1e-6, settings=chosen).g

    raw, smoothed = run(samples=24, smoothing="off"), run(samples=24)
    step = [g[:, 13].mean() - g[:, 10].mean() for g in (raw, smoothed)]
    assert step[0] > 0.5 and step[1] == pytest.approx(step[0], rel=0.1)
