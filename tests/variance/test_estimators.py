"""The random estimators against dense float64 covariances."""

import functools

import numpy as np
import pytest
import torch

from pico_recon import InputError, reconstruct
from pico_recon.base.compute import select
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.recon.sense import Sense
from pico_recon.recon.sense_noise import sense_noise
from pico_recon.simulate.kspace import radial, radial_3d, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from support.dense import DenseSense, complex_noise, error, grid_points


@functools.cache
def problem(name):
    """A function from settings to the result, the dense solve, and the data."""
    shape = {"small": (14, 18), "few coils": (14, 18), "3d": (8, 10, 12)}.get(name, (27, 30))
    coils = 2 if name == "few coils" else 6
    maps, extra, weight = loop_coils(coils, shape), {}, 0.003 if name == "stiff" else 0.03
    if name in ("edges", "masked"):
        maps = maps * (phantom(shape) != 0)
    if name == "edges":  # the aliases of the outline are sharp steps in g
        mask = np.broadcast_to(np.arange(shape[0])[:, None] % 3 == 0, shape)
        data, weight = complex_noise(0, *maps.shape) * mask, 0
        dense, samples = DenseSense(maps, grid_points(mask), weight), data[:, mask]
    else:
        spokes = {"small": (9, 24), "few coils": (14, 24), "masked": (13, 60)}
        others = radial_3d(70, 16) if name == "3d" else spiral(30, 12, 150)[::3]
        k = radial(*spokes[name]) if name in spokes else others
        extra = {"trajectory": k, "weights": 0.02 + np.linalg.norm(k, axis=-1) ** (len(shape) - 1)}
        samples = data = complex_noise(0, coils, *k.shape[:-1])
        dense = DenseSense(maps, k.reshape(-1, len(shape)), weight, extra["weights"])

    def run(seed=0, recon=None, **noise_map):
        settings = {"recon": recon or {"lambda": weight}, "noise_map": noise_map, "seed": seed}
        return reconstruct(data, maps, noise_covariance=1, settings=settings, **extra)

    return run, dense, samples


@pytest.mark.parametrize("name", ["small", "3d", "stiff"])
def test_the_image_equals_a_dense_solve(name):
    run, dense, data = problem(name)
    result = run(samples=1)
    assert result.converged
    assert error(result.image, dense.image(data)) < 2e-3


@pytest.mark.parametrize("name", ["small", "spiral"])
def test_g_along_a_trajectory_is_the_noise_over_that_of_plain_gridding(name):
    run, dense, _ = problem(name)
    result = run(samples=16)
    area = np.pi * np.max(np.sum(dense.k**2, axis=1))
    gridding = np.sum((dense.weights * area / dense.weights.sum()) ** 2) * dense.inside.size
    sensitivity = np.sum(np.abs(dense.maps) ** 2, axis=0).reshape(dense.shape)
    assert error(result.g, dense.noise * np.sqrt(2 * sensitivity / gridding)) < 0.025


@pytest.mark.parametrize(
    ("estimator", "probe"),
    [
        ("coloured", "phase"),
        ("pico", "phase"),
        ("pico", "rademacher"),
        ("pico", "gaussian"),
        ("pmr", "phase"),
    ],
)
def test_estimators_converge_to_the_dense_answer(estimator, probe):
    run, dense, _ = problem("few coils")
    few, many = (run(estimator=estimator, probe=probe, samples=n) for n in (50, 1600))
    assert (many.estimator, many.samples) == (estimator, 1600)
    assert error(many.noise, dense.noise) < min(0.025, 0.35 * error(few.noise, dense.noise))
    assert abs(np.mean(many.noise / dense.noise) - 1) < 0.004


@pytest.mark.parametrize("name", ["spiral", "stiff", "masked", "edges", "3d"])
@pytest.mark.parametrize("target", [0.03, 0.01])
def test_probing_stops_at_the_target_with_an_honest_error(name, target):
    run, dense, _ = problem(name)
    for seed in range(1 if name == "stiff" else 2):
        result = run(seed, estimator="coloured", target_error=target)
        assert 0 < result.estimated_error <= target
        assert error(result.noise, dense.noise) <= 1.3 * result.estimated_error
        assert not result.noise[dense.noise == 0].any()


@pytest.mark.parametrize("name", ["masked", "edges"])
@pytest.mark.parametrize("estimator", ["coloured", "pico", "pmr"])
@pytest.mark.parametrize("smoothing", ["auto", "off"])
@pytest.mark.parametrize("samples", [2, 8, 31])
def test_the_error_of_a_fixed_count_is_honest(name, estimator, smoothing, samples):
    run, dense, _ = problem(name)
    result = run(estimator=estimator, samples=samples, smoothing=smoothing)
    assert result.samples == samples
    assert error(result.noise, dense.noise) <= 1.3 * result.estimated_error
    assert np.isfinite(result.snr).all()


def test_colouring_beats_plain_probes_which_beat_replicas():
    run, dense, _ = problem("spiral")
    coloured, pico, pmr = (
        error(run(estimator=name, samples=64, recon={"lambda": 0.03}).noise, dense.noise)
        for name in ("coloured", "pico", "pmr")
    )
    assert 2 * coloured < pico
    assert 2 * coloured < pmr


@pytest.mark.parametrize("budget", [{"max_samples": 6}, {"time_budget": 0.001}])
def test_a_budget_stops_the_probing_and_says_so(budget):
    run, dense, _ = problem("stiff")
    result = run(target_error=0.001, **budget)
    assert result.samples <= 6 and "budget stopped the probing early" in result.warnings[-1]
    assert error(result.noise, dense.noise) <= 1.3 * result.estimated_error


def test_one_seed_gives_one_result():
    run, _, _ = problem("small")
    first, again, other = (run(seed, samples=8) for seed in (1, 1, 2))
    assert np.array_equal(first.noise, again.noise)
    assert not np.array_equal(first.noise, other.noise)
    assert np.array_equal(first.image, other.image)


def test_exact_is_refused_where_there_is_no_closed_form():
    with pytest.raises(InputError, match="estimator=exact needs"):
        problem("small")[0](estimator="exact")


@pytest.mark.parametrize("outline", [False, True])
@pytest.mark.parametrize("weight", [0.1, 0.03, 0.003])
def test_inexact_solves_bias_the_map_by_less_than_their_allowance(weight, outline):
    """The default takes `rough_covariance`, and the paper's algorithm `covariance`."""
    maps = loop_coils(8, (1, 40, 40))
    k = np.pad(spiral(40, 12, 300)[::2].reshape(-1, 2), [(0, 0), (1, 0)])
    maps = maps / np.linalg.norm(maps, axis=0) * (phantom((40, 40)) != 0 if outline else 1)
    sampling = NonCartesianSampling((1, 40, 40), k)
    encoding = Encoding(torch.from_numpy(maps[:, None]), sampling, select("cpu"))
    model = sense_noise(Sense(encoding, weight, 1e-5, 500))
    v = torch.from_numpy(complex_noise(0, 2, 1, 40, 40)).cfloat() * encoding.support
    loose, tight = (float((v.conj() * model.covariance(v, a)).real.sum()) for a in (0.0025, 1e-6))
    assert abs((loose / tight) ** 0.5 - 1) < 0.0025
    products, correction = model.shortcuts.rough_covariance(v, 0.0025)
    rough = float(((v.conj() * products).real + correction).sum())
    assert abs((rough / tight) ** 0.5 - 1) < 0.0025
