"""The operators against a direct Fourier sum, and the solvers against dense ones."""

from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.density import density_weights
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.simulate.kspace import radial, spiral
from pico_recon.solvers.cg import conjugate_gradients
from pico_recon.solvers.gram import gram_matrix
from pico_recon.solvers.inverse_cholesky import inverse_cholesky
from pico_recon.solvers.lanczos import lanczos
from pico_recon.variance.low_order import LowOrderTerms
from support.dense import complex_noise, error, fourier_matrix, grid_points
from support.encodings import assert_is_an_encoding
from support.fake_cuda import fake_cuda

SHAPES = st.tuples(st.sampled_from([1, 4, 5]), st.integers(4, 9), st.integers(4, 9))


def tensor(values):
    return torch.from_numpy(np.asarray(values, np.complex64))


def check_operator(sampling, k, seed):
    components = 1 + seed // 2 % 2
    maps = complex_noise(seed, 3, components, *sampling.shape)
    maps[..., 0] = 0
    encoding = Encoding(tensor(maps), sampling, select("cpu"))
    fourier = np.tile(fourier_matrix(k, sampling.shape), components)
    a = (fourier * maps.reshape(3, 1, -1)).reshape(3 * len(k), -1)
    weights = np.tile(sampling.weights, 3)
    x, y = complex_noise(1, *maps.shape[1:]), complex_noise(2, 3, len(k))
    assert error(encoding.forward(tensor(x)).numpy().ravel(), a @ x.ravel()) < 1e-4
    assert_is_an_encoding(encoding)
    assert (
        error(encoding.adjoint(tensor(y)).numpy().ravel(), a.conj().T @ (weights * y.ravel()))
        < 1e-4
    )
    for operator, w in ((encoding.normal, weights), (encoding.noise_normal, weights**2)):
        expected = a.conj().T @ (w * (a @ x.ravel()))
        assert error(operator(tensor(x[None])).numpy().ravel(), expected) < 1e-4
    largest = np.linalg.eigvalsh(a.conj().T @ (weights[:, None] * a))[-1]
    assert abs(encoding.norm / (1.01 * largest) - 1) < 2e-3


@given(SHAPES, st.integers(0, 99))
def test_any_trajectory(shape, seed):
    random = np.random.default_rng(seed)
    k = random.uniform(-0.5, 0.5, (60, 3)).astype(np.float32) * (np.array(shape) > 1)
    check_operator(NonCartesianSampling(shape, k, random.uniform(0.1, 1, 60)), k[:, ::-1], seed)


@given(SHAPES, st.integers(0, 99))
def test_any_mask(shape, seed):
    mask = np.random.default_rng(seed).random(shape) < 0.5
    mask[0, 0, 0] = mask[-1, -1, -1] = True
    check_operator(CartesianSampling(shape, mask), grid_points(mask), seed)


@given(SHAPES.filter(lambda shape: shape[0] > 1), st.integers(0, 99))
def test_any_stack_with_planes_that_are_turned_or_missing(shape, seed):
    random = np.random.default_rng(seed)
    k = random.uniform(-0.5, 0.5, (60, 3)).astype(np.float32)
    k[:, 0] = random.choice([-2, 0, 1, 2], 60) / shape[0]
    sampling = NonCartesianSampling(shape, k, random.uniform(0.1, 1, 60))
    assert len(sampling.spectra(shape)[0]) == shape[0]
    check_operator(sampling, k[:, ::-1], seed)


@pytest.mark.parametrize("depth", [4, 5])
def test_the_slices_of_a_full_stack_are_independent(depth):
    star, shape = radial(5, 12).reshape(-1, 2)[:, ::-1], (depth, 6, 7)
    planes = [np.insert(star, 0, (z - depth // 2) / depth, axis=1) for z in range(depth)]
    k = np.stack(planes, axis=1).reshape(-1, 3)
    sampling = NonCartesianSampling(shape, k)
    assert [len(spectrum) for spectrum in sampling.spectra(shape)] == [1, 1]
    check_operator(sampling, k[:, ::-1], 0)
    in_3d = density_weights(k, shape)
    assert error(sampling.weights / sampling.weights.sum(), in_3d / in_3d.sum()) < 0.01


@pytest.mark.parametrize("name", ["trajectory", "partial echo"])
@pytest.mark.parametrize("coils", [3, 7])
def test_the_low_order_terms_have_the_diagonals_that_they_state(name, coils):
    shape, random = (1, 7, 6), np.random.default_rng(0)
    if name == "trajectory":
        k = random.uniform(-0.5, 0.5, (40, 3)) * [0, 1, 1]
        sampling = NonCartesianSampling(shape, k, random.uniform(0.1, 1, 40))
    else:  # only the noise couples the voxels along x
        mask = np.array([1, 0, 1, 1, 0, 0, 1], bool).reshape(1, 7, 1)
        sampling = CartesianSampling(shape, mask, np.tile([0, 0, 1, 1, 1, 1], 4))
    maps = complex_noise(0, coils, *shape)
    maps[..., 0] = 0
    encoding = Encoding(tensor(maps[:, None]), sampling, select("cpu"))
    terms = LowOrderTerms(encoding, (encoding.support / (encoding.diagonal + 0.1))[0], 0.1)
    columns = terms.products(tensor(np.eye(42).reshape(42, *shape))).flatten(2)
    for stated, matrix in zip(terms.diagonals, columns, strict=True):
        assert error(stated.numpy().ravel(), matrix.diagonal().real.numpy()) < 1e-4


def test_one_plane_of_a_volume_covers_a_disc_of_one_partition():
    k = np.pad(radial(20, 32).reshape(-1, 2), ((0, 0), (1, 0)))
    assert NonCartesianSampling((4, 16, 16), k).area == pytest.approx(np.pi / 4 / 4, rel=0.01)


def test_radial_density_weights_are_a_ramp():
    k = np.pad(radial(80, 96).reshape(-1, 2), ((0, 0), (1, 0)))
    radius = np.linalg.norm(k, axis=1)
    ratio = (density_weights(k, (1, 48, 48)) / radius.clip(1e-9))[(radius > 0.06) & (radius < 0.42)]
    assert ratio.std() < 0.05 * ratio.mean()


def test_the_density_weights_are_those_of_twelve_plain_steps():
    k = spiral(16, 4, 120).reshape(-1, 2)
    triangle = 1 - np.abs(np.arange(-16, 16)) / 16
    fourier = fourier_matrix(k, (32, 32))
    kernel = (fourier * np.outer(triangle, triangle).ravel()) @ fourier.conj().T
    steps = [np.ones(len(k))]
    for _ in range(12):
        steps.append(steps[-1] / np.abs(kernel @ steps[-1]))
    found = density_weights(np.pad(k[:, ::-1], ((0, 0), (1, 0))), (1, 16, 16))
    after_six, after_twelve = (error(found / found.sum(), w / w.sum()) for w in steps[6::6])
    assert after_twelve < 0.013 and after_twelve < after_six / 3


def test_the_search_for_the_norm_also_solves_a_shifted_system():
    root = complex_noise(0, 200, 200) / 200**0.5
    matrix, start = root @ root.conj().T, complex_noise(1, 200)
    found = lanczos(lambda x: x @ tensor(matrix).T, tensor(start[None, None, None]))
    start /= np.linalg.norm(start)
    exact = {
        s: np.vdot(start, np.linalg.solve(matrix + s * np.eye(200), start)).real for s in (1e-3, 1)
    }
    value, residual = found.inverse_along_start(1)
    assert value == pytest.approx(exact[1], rel=1e-4) and residual < 1e-2
    # An unfinished solve is too low by at most residual² / shift.
    value, residual = found.inverse_along_start(1e-3)
    assert residual > 0.1 and 0 < exact[1e-3] - value < residual**2 / 1e-3


def test_each_system_of_a_batch_converges_by_itself():
    root = complex_noise(0, 30, 30)
    matrix = root @ root.conj().T + np.eye(30)
    easy = np.linalg.eigh(matrix)[1][:, -1]
    rhs = np.stack([1e-8 * complex_noise(1, 30), 1e8 * easy, np.zeros(30)])
    sizes = []

    def operator(x):
        sizes.append(len(x))
        return x @ tensor(matrix).T

    solution = conjugate_gradients(operator, tensor(rhs[:, None, None]), torch.ones(30), 1e-5, 200)
    found = solution.images.numpy().reshape(3, 30)
    assert solution.converged and sizes[0] == 2 and sizes[-1] == 1
    assert not found[2].any()
    for x, b in zip(found[:2], rhs, strict=False):
        assert error(x, np.linalg.solve(matrix, b)) < 1e-3


@given(st.integers(2, 21), st.integers(2, 21), st.integers(0, 99))
def test_the_gridding_of_a_gpu_gives_the_direct_sums(height, width, seed):
    shape, random = (1, height, width), np.random.default_rng(seed)
    k = random.uniform(-0.5, 0.5, (60, 3)).astype(np.float32) * np.float32([0, 1, 1])
    k[:4, 1:] = [[0, 0], [0.5, -0.5], [0.5, -0.5], [1 / height, 0.25]]  # on cells, and twice
    f = fourier_matrix(k[:, ::-1], shape)
    images, samples = complex_noise(seed, 2, *shape), complex_noise(seed, 2, len(k))
    sampling = NonCartesianSampling(shape, k)
    with fake_cuda(), mock.patch("finufft.Plan", side_effect=AssertionError):
        forward = sampling.forward(tensor(images).to("cuda")).numpy(force=True)
        adjoint = sampling.adjoint(tensor(samples).to("cuda")).numpy(force=True)
    assert error(forward, images.reshape(2, -1) @ f.T) < 2e-5
    assert error(adjoint.reshape(2, -1), samples @ f.conj()) < 2e-5


def test_a_gpu_finds_the_density_weights_by_itself_and_as_the_host_does():
    k, shape = np.pad(radial(30, 96).reshape(-1, 2), ((0, 0), (1, 0))), (1, 48, 41)
    with fake_cuda(), mock.patch("finufft.Plan", side_effect=AssertionError):
        weights = NonCartesianSampling(shape, k).weights_on(torch.device("cuda")).numpy(force=True)
    assert error(weights, NonCartesianSampling(shape, k).weights) < 1e-3


@pytest.mark.parametrize("shape", [(5, 1), (3, 7), (700, 101)])
def test_the_gram_matrix(shape):
    a = complex_noise(0, *shape)
    assert error(gram_matrix(tensor(a), select("cpu")).numpy(), a.conj().T @ a) < 1e-6


@pytest.mark.parametrize("size", [1, 32, 33, 64, 101])
def test_the_inverse_of_the_cholesky_factor(size):
    root = complex_noise(size, 3, size, 2 * size)
    matrices = root @ root.conj().swapaxes(1, 2)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    assert error(inverse_cholesky(tensor(matrices)).numpy(), expected) < 1e-5
    for place in (0, -1):
        indefinite = tensor(matrices)
        indefinite[1, place, place] *= -1
        assert inverse_cholesky(indefinite) is None
