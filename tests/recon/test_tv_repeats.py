"""The default TV map against the spread of the magnitude over true repeats."""

import itertools

import numpy as np
import pytest
from benchmarks.true_repeats import Brain, distance

from pico_recon import reconstruct
from pico_recon.base import pacing
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, textured_phantom
from support.cases import COVARIANCE, cartesian
from support.dense import DenseSense, complex_noise, error, grid_points
from support.replay import replay

REPEATS = 60


def test_the_map_of_a_real_brain_meets_true_repeats_with_an_honest_error(shared):
    noise, snr = 0.028, 30
    brain = Brain.load(shared, 64)
    spread, result = brain.spread("tv", noise, REPEATS), brain.scan("tv", noise, 0)
    assert np.median(result.snr[brain.inside]) == pytest.approx(snr, rel=0.15)
    assert result.estimator == "repeats" and not result.warnings
    assert distance(result.noise, spread, REPEATS) < min(0.13, 1.3 * result.estimated_error)
    assert np.linalg.norm(result.noise) / np.linalg.norm(spread) == pytest.approx(1, abs=0.04)
    flat = (spread > 0) * spread[spread > 0].mean()
    assert distance(flat, spread, REPEATS) > 0.15


@pytest.mark.parametrize("step", [1, 3])
def test_without_regularisation_the_map_is_that_of_sense_however_slowly_it_converges(step):
    shape = (13, 12)
    maps = loop_coils(4, shape)
    mask = np.broadcast_to(np.arange(13)[:, None] % step == 0, shape)
    kspace = on_grid(maps * (1 + textured_phantom(shape))) + 1e-3 * complex_noise(0, *maps.shape)
    recon = {"method": "tv", "lambda": 0, "max_iterations": 3000}
    settings = {"recon": recon, "noise_map.samples": 16}
    result = reconstruct(kspace * mask, maps, noise_covariance=1e-6, settings=settings)
    expected = 1e-3 * DenseSense(maps, grid_points(mask), 0).noise
    assert np.linalg.norm(result.noise) / np.linalg.norm(expected) == pytest.approx(1, abs=0.1)
    assert error(result.noise, expected) < 1.3 * result.estimated_error


def test_sampling_stops_at_the_limit_of_the_method_and_says_so():
    reply = replay(cartesian((24, 24)).with_noise(COVARIANCE), {"recon.method": "tv"})
    meta = reply.meta()
    assert (meta["PICO_Estimator"], meta["PICO_StoppedBy"]) == ("repeats", "method_limit")
    assert 16 <= int(meta["PICO_Samples"]) < 300
    assert float(meta["PICO_EstimatedError"]) > 0.01


def test_the_time_budget_ends_the_replicas(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(pacing, "clock", lambda: next(ticks))
    settings = {"recon.method": "tv", "noise_map.time_budget": 8}
    meta = replay(cartesian((16, 16)).with_noise(COVARIANCE), settings).meta()
    assert meta["PICO_StoppedBy"] == "time_budget" and int(meta["PICO_Samples"]) < 16
