"""The unexplained share of the signal, against dense least squares."""

import numpy as np
import pytest
import torch

from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.recon.misfit import unexplained_signal, usual_misfit
from pico_recon.recon.sense import sense
from pico_recon.recon.tv import total_variation
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import spiral
from pico_recon.simulate.objects import loop_coils, phantom
from support.dense import complex_noise, error, fourier_matrix


def tensor(values):
    return torch.from_numpy(values.astype(np.complex64))


@pytest.mark.parametrize("lambda_", [0.003, 0.1])
@pytest.mark.parametrize("delay", [0, 1], ids=["sound", "one coil delayed"])
def test_regularisation_neither_causes_nor_hides_a_misfit(lambda_, delay):
    shape, k = (16, 16), spiral(16, 4, 100)
    maps, weights = loop_coils(4, shape), 0.05 + np.linalg.norm(k, axis=-1)
    maps /= np.linalg.norm(maps, axis=0)
    a = fourier_matrix(k.reshape(-1, 2), shape) * maps.reshape(4, 1, -1)
    data = 1e4 * (a @ phantom(shape).ravel()).reshape(4, *k.shape[:2])
    data[0] = np.roll(data[0], 3 * delay, axis=-1)
    root = np.tile(np.sqrt(weights).ravel(), 4)
    a, b = root[:, None] * a.reshape(len(root), -1), root * data.ravel()
    least = error(a @ np.linalg.lstsq(a, b, rcond=None)[0], b)
    sampling = NonCartesianSampling(
        (1, *shape), np.pad(k.reshape(-1, 2)[:, ::-1], ((0, 0), (1, 0))), weights.ravel()
    )
    encoding = Encoding(tensor(maps[:, None, None]), sampling, select("cpu"))
    solver, _ = sense(encoding, Settings().updated({"recon.lambda": lambda_}).recon)
    data = tensor(data.reshape(4, -1))
    rhs = encoding.adjoint(data)[None]
    found = unexplained_signal(solver, data, rhs, solver.solve(rhs), 1.0)
    assert found == pytest.approx(least, abs=0.02)
    assert (found > usual_misfit(sampling)) == (delay > 0)


@pytest.mark.parametrize("build", [sense, total_variation])
@pytest.mark.parametrize("separates", [True, False], ids=["lines", "points"])
def test_the_gradient_that_the_misfit_check_starts_from(build, separates):
    shape = (1, 36, 32)
    mask = np.random.default_rng(0).random((1, 36, 1 if separates else 32)) < 0.5
    maps = tensor(loop_coils(4, shape[1:])[:, None, None])
    encoding = Encoding(maps, CartesianSampling(shape, mask), select("cpu"))
    rough = Settings().updated({"recon.lambda": 0.05, "recon.max_iterations": 3})
    solver, _ = build(encoding, rough.recon)
    rhs = tensor(complex_noise(0, 1, 1, *shape))
    solution = solver.solve(rhs)
    expected = rhs - encoding.normal(solution.images)
    assert error(solver.data_gradient(rhs, solution).numpy(), expected.numpy()) < 1e-4
