"""Volumes that fall apart into planes, and direct solves of blocks, against dense float64 ones."""

import numpy as np
import pytest
import torch

from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.recon import sense, systems
from pico_recon.simulate.kspace import radial
from pico_recon.solvers.compiled_cholesky import inverse_roots
from pico_recon.solvers.triangles import hermitian_square, quadratic_forms
from support.dense import DenseSense, complex_noise, error, grid_points

SHAPE = (7, 8, 9)


def tensor(values):
    return torch.from_numpy(np.asarray(values, np.complex64))


def maps_of_two_objects(axis):
    """Along `axis`, the first plane and two in the middle are empty. The others differ in size."""
    maps = complex_noise(0, 4, *SHAPE)
    planes = np.moveaxis(maps, 1 + axis, 1)
    planes[:, [0, 3, 4]] = 0
    planes[:, :3, :2] = planes[:, 5:, :, -3:] = 0
    return maps


def whole_readouts():
    mask = np.random.default_rng(0).random((*SHAPE[:2], 1)) < 0.5
    mask[0, 0] = mask[0, -1] = mask[-1, 0] = mask[-1, -1] = True  # so nothing is zero-filled
    return CartesianSampling(SHAPE, mask), grid_points(np.broadcast_to(mask, SHAPE)), 2


def stack_of_stars():
    star = radial(7, 16).reshape(-1, 2)
    kz = (np.arange(SHAPE[0]) - SHAPE[0] // 2) / SHAPE[0]
    k = np.concatenate([np.c_[star, np.full(len(star), one)] for one in kz]).astype(np.float32)
    return NonCartesianSampling(SHAPE, k[:, ::-1].copy()), k, 0


@pytest.mark.parametrize("points", [1, 700])
@pytest.mark.parametrize(
    ("scan", "weight"), [(whole_readouts, 0), (whole_readouts, 0.02), (stack_of_stars, 0.02)]
)
def test_slabs_give_the_solution_of_the_whole(scan, weight, points, monkeypatch):
    monkeypatch.setattr(sense, "_direct_solver", lambda *_: None)
    monkeypatch.setattr(systems, "_SLAB_POINTS", points)
    sampling, k, axis = scan()
    maps = maps_of_two_objects(axis)
    encoding = Encoding(tensor(maps[:, None]), sampling, select("cpu"))
    solver = sense.Sense(encoding, weight, 1e-6, 500)
    assert isinstance(solver._system, systems.Slabs)
    data = complex_noise(1, 2, len(maps), len(k))
    rhs = torch.stack([encoding.adjoint(tensor(one)) for one in data])
    solution, dense = solver.solve(rhs), DenseSense(maps, k, weight, sampling.weights)
    assert solution.converged
    for image, one in zip(solution.images, data, strict=True):
        assert error(image[0].numpy(), dense.image(one)) < 1e-3

    rough = solver.solve(rhs, 0.1)
    left = rhs - encoding.normal(rough.images) - solver.shift * rough.images
    assert error(rough.residual.numpy(), left.numpy()) < 1e-3
    assert not sense.Sense(encoding, weight, 1e-6, 2).solve(rhs).converged


@pytest.mark.parametrize(("largest", "is_exact"), [(45, True), (35, False)])
def test_planes_are_solved_directly_if_few_voxels_have_coil_maps(largest, is_exact, monkeypatch):
    """A plane has 56 voxels, of which 35 or 40 have coil maps."""
    monkeypatch.setattr(sense, "_LARGEST_BLOCK", largest)
    sampling, k, axis = whole_readouts()
    maps = maps_of_two_objects(axis)
    solver = sense.Sense(Encoding(tensor(maps[:, None]), sampling, select("cpu")), 0.02, 1e-6, 9)
    assert solver.has_closed_form == is_exact
    if is_exact:
        noise = (solver.direct.covariance()[0, 0].real / 2).sqrt()
        assert error(noise.numpy(), DenseSense(maps, k, 0.02).noise) < 1e-3


@pytest.mark.parametrize("size", [1, 3, 16, 17, 70, 131])
def test_the_compiled_factors_and_their_products(size):
    maps, root = complex_noise(0, 3, 5, size), complex_noise(1, size, 2 * size)
    coupling, added = root @ root.conj().T / size, np.random.default_rng(0).random((3, size))
    normal = maps.conj().swapaxes(1, 2) @ maps * coupling
    blocks = normal + added[..., None] * np.eye(size)
    arguments = tensor(maps), tensor(coupling), torch.from_numpy(added).float()
    roots, diagonals = inverse_roots(*arguments)
    inverse = np.linalg.inv(blocks)
    assert error(roots.numpy(), np.linalg.inv(np.linalg.cholesky(blocks))) < 1e-5
    assert error(diagonals.numpy(), inverse.diagonal(0, 1, 2)) < 1e-5
    assert error(hermitian_square(roots).numpy(), inverse) < 1e-5
    forms = quadratic_forms(tensor(normal), tensor(inverse))
    assert error(forms.numpy(), (inverse @ normal @ inverse).diagonal(0, 1, 2)) < 1e-5
    arguments[2][1, -1] = -1e3
    assert inverse_roots(*arguments) is None
