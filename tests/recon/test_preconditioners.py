"""CG's preconditioners, against dense matrices."""

import numpy as np
import pytest
import torch

from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.encoding.off_resonance import OffResonance, encoding_for
from pico_recon.recon.sense import Sense
from pico_recon.simulate.kspace import spiral
from pico_recon.simulate.objects import loop_coils
from pico_recon.solvers.cg import conjugate_gradients
from pico_recon.solvers.circulant import CoilBlur
from support.dense import complex_noise, error


def tensor(values):
    return torch.from_numpy(np.asarray(values, np.complex64))


def encoding_of(sampling, maps):
    return Encoding(tensor(maps[:, None]), sampling, select("cpu"))


@pytest.mark.parametrize("name", ["trajectory", "mask"])
def test_the_blurred_spectrum_is_the_diagonal_in_k_space(name):
    shape, random = (1, 7, 6), np.random.default_rng(0)
    if name == "trajectory":
        sampling = NonCartesianSampling(shape, random.uniform(-0.5, 0.5, (40, 3)) * [0, 1, 1])
    else:
        sampling = CartesianSampling(shape, random.random(shape) < 0.5)
    maps = complex_noise(0, 3, *shape)
    maps[..., 2, 3] = 0
    encoding = encoding_of(sampling, maps)
    normal = encoding.convolutions[0]
    scale = encoding.support / (encoding.diagonal + 0.1).sqrt()
    found = CoilBlur(normal.maps, scale, normal.spectrum.shape)(normal.spectrum, 0.1)[0, 0]

    k = np.indices(found.shape).reshape(2, -1).T / found.shape
    waves = np.exp(2j * np.pi * k @ np.indices(shape[1:]).reshape(2, -1))
    waves = tensor(waves).reshape(-1, 1, *shape) * scale
    forms = (waves.conj() * (encoding.normal(waves) + 0.1 * waves)).real.flatten(1).sum(1)
    assert error(found.numpy().ravel(), (forms / encoding.support.sum()).numpy()) < 1e-5


def against_the_diagonal(solver):
    """The iterations of the solver, over those with a diagonal preconditioner."""
    encoding = solver.encoding
    rhs = tensor(complex_noise(0, 1, *encoding.support.shape)) * encoding.support

    def solved(tolerance):
        return conjugate_gradients(
            lambda x: encoding.normal(x) + solver.shift * x,
            rhs,
            solver.inverse_diagonal,
            tolerance,
            500,
        )

    found, plain, tight = solver.solve(rhs, 1e-3), solved(1e-3), solved(1e-6).images.numpy()
    assert error(found.images.numpy(), tight) < 1.5 * error(plain.images.numpy(), tight) < 0.01
    return found.iterations / plain.iterations


def test_a_spiral_takes_fewer_iterations_to_the_same_image():
    k = np.pad(spiral(48, 12, 400)[::3].reshape(-1, 2), [(0, 0), (1, 0)])
    maps = loop_coils(8, (1, 48, 48))
    encoding = encoding_of(
        NonCartesianSampling((1, 48, 48), k), maps / np.linalg.norm(maps, axis=0)
    )
    assert against_the_diagonal(Sense(encoding, 0.01, 1e-5, 500)) < 0.75


def test_a_field_map_takes_no_more_iterations():
    k = np.pad(spiral(24, 6, 150)[::3].reshape(-1, 2), [(0, 0), (1, 0)])
    hertz = np.broadcast_to(np.linspace(-100, 100, 24), (1, 24, 24))
    field = OffResonance(hertz, np.tile(np.linspace(0, 0.015, 150), 2), 1e-3)
    maps = tensor(loop_coils(4, (1, 24, 24))[:, None])
    encoding = encoding_for(maps, NonCartesianSampling((1, 24, 24), k), field, select("cpu"))
    assert against_the_diagonal(Sense(encoding, 0.01, 1e-5, 500)) <= 1
