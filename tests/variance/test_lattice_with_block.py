"""A lattice with a short central block, which does not separate into columns, at λ = 0."""

import numpy as np
import pytest

from pico_recon import reconstruct
from pico_recon.recon import sense, sense_noise
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom
from support.dense import DenseSense, complex_noise, error, grid_points


def with_a_24_block(step):
    """The coil maps and the mask of a small scan."""
    shape = (40, 36)
    maps = loop_coils(8, shape) * (phantom(shape) != 0)
    mask = np.zeros(shape, bool)
    mask[::step] = mask[8:32, 6:30] = True
    return maps, mask


@pytest.mark.parametrize("step", [2, 4])
def test_a_small_image_has_the_exact_map(step):
    maps, mask = with_a_24_block(step)
    result = reconstruct(complex_noise(0, *maps.shape) * mask, maps, noise_covariance=1)
    assert (result.estimator, result.regularisation) == ("exact", 0)
    assert error(result.noise, DenseSense(maps, grid_points(mask), 0).noise) < 1e-4


def test_the_map_of_the_lattice_alone_lowers_the_error(monkeypatch):
    monkeypatch.setattr(sense, "_LARGEST_UNREGULARISED", 0)  # as for a large image
    shape = (42, 40)
    maps = loop_coils(8, shape) * (phantom(shape) != 0)
    mask = np.zeros(shape, bool)
    mask[::3] = mask[18:25, 17:24] = True
    truth = DenseSense(maps, grid_points(mask), 0).noise

    def true_error():
        data, settings = complex_noise(0, *maps.shape) * mask, {"noise_map.samples": 5}
        result = reconstruct(data, maps, noise_covariance=1, settings=settings)
        assert result.regularisation == 0
        assert error(result.noise, truth) <= 1.3 * result.estimated_error
        return error(result.noise, truth)

    guided = true_error()
    monkeypatch.setattr(sense_noise, "lattice_variance", lambda *_: None)
    assert guided < 0.7 * true_error()


def test_coil_maps_that_fade_to_nothing_give_a_true_map():
    shape = (24, 24)
    maps = loop_coils(6, shape) * np.exp(-(np.linspace(-6, 6, 24) ** 2))
    mask = np.zeros(shape, bool)
    mask[::2] = mask[9:15, 9:15] = True
    data = complex_noise(0, *maps.shape) * mask
    settings = {"recon.lambda": 0.01, "noise_map.estimator": "coloured"}
    result = reconstruct(data, maps, noise_covariance=1, settings=settings)
    truth = DenseSense(maps, grid_points(mask), 0.01).noise
    assert error(result.noise, truth) <= 1.3 * result.estimated_error <= 0.013


def test_a_small_image_that_the_coils_cannot_unfold_is_still_delivered():
    shape = (36, 32)
    maps, mask = loop_coils(2, shape), np.random.default_rng(0).random(shape) < 0.3
    settings = {"recon.lambda": 0, "noise_map.estimator": "none"}
    kspace = on_grid(maps * phantom(shape)) * mask
    result = reconstruct(kspace, maps, noise_covariance=1, settings=settings)
    assert "underdetermined" in result.warning_codes
    assert error(on_grid(maps * result.image) * mask, kspace) < 0.01


def test_a_direct_solver_counts_all_the_memory_that_it_keeps(monkeypatch):
    """A series keeps one for each slice. Its coupling is far larger than its factors."""
    solvers, init = [], sense.Sense.__init__
    monkeypatch.setattr(sense.Sense, "__init__", lambda *a: solvers.append(a[0]) or init(*a))
    maps, mask = with_a_24_block(2)
    reconstruct(complex_noise(0, *maps.shape) * mask, maps, noise_covariance=1)
    assert solvers[0].nbytes > 16 * mask.size**2


def test_a_small_image_is_probed_where_memory_is_short_for_a_direct_solve(monkeypatch):
    monkeypatch.setattr("pico_recon.base.compute.host_memory", lambda: 100 << 20)
    maps, mask = with_a_24_block(2)
    result = reconstruct(complex_noise(0, *maps.shape) * mask, maps, noise_covariance=1)
    assert result.estimator == "coloured"
    assert error(result.noise, DenseSense(maps, grid_points(mask), 0).noise) < 0.013
