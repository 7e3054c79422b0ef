"""The heavy ball against Jacobi polynomials and FISTA, and the pilot's choice between the two."""

import itertools

import numpy as np
import pytest
import torch
from benchmarks.random_scans import doors
from benchmarks.random_scans.scans import random_scan
from scipy.special import eval_jacobi

from pico_recon.recon.compressed_sensing.problem import ScaledProblem
from pico_recon.recon.compressed_sensing.repeats import sensing_repeats
from pico_recon.recon.compressed_sensing.replica_solver import ReplicaSolver, quickest
from pico_recon.recon.tv import TotalVariationProx
from pico_recon.recon.wavelet import WaveletProx
from pico_recon.simulate.objects import textured_phantom
from pico_recon.solvers.fista import STEP, Fista
from pico_recon.solvers.heavy_ball import HeavyBall
from support.dense import complex_noise

SHAPE = (1, 1, 24, 24)
SUPPORT = torch.ones(SHAPE, dtype=torch.bool)


def test_the_error_of_a_linear_problem_is_a_jacobi_polynomial():
    eigenvalues = torch.linspace(0.002, 1, SUPPORT.numel()).view(SHAPE)
    fista = Fista(lambda x: eigenvalues * x, WaveletProx, SUPPORT, 0)
    rhs = eigenvalues[None].cfloat()  # of an image of ones
    solved = fista.at_zero(rhs)
    solved.images += 1
    path = HeavyBall(fista, rhs, solved).images(torch.cat([2 * rhs, (1 + 1j) * rhs]))
    for k, images in enumerate(itertools.islice(path, 30), start=1):
        points = 1 - 2 * STEP * eigenvalues.double().numpy() / (4 / 3)
        done = 1 - eval_jacobi(k, 2.5, -0.5, points) / eval_jacobi(k, 2.5, -0.5, 1)
        assert np.abs(images.numpy() - [1 + done, 1 + 1j * done]).max() < 1e-4


def undersampled(prior, lambda_, weights):
    """A full solver for M = Fᴴ `weights` F, and the data and the images of four replicas."""

    def filtered(images, spectrum):
        return torch.fft.ifft2(spectrum * torch.fft.fft2(images))

    fista = Fista(lambda x: filtered(x, weights), prior, SUPPORT, lambda_)
    rhs = fista.normal(torch.from_numpy(textured_phantom(SHAPE[-2:])).cfloat().view(1, *SHAPE))
    start = fista.at_zero(rhs)
    fista.solve(rhs, start, 0, 400)
    full = ReplicaSolver(ScaledProblem(None, fista, rhs, 1, 0, 0), start, 400)
    noise = torch.from_numpy(complex_noise(0, 4, *SHAPE)).cfloat()
    noisy = rhs + 0.01 * filtered(noise, weights.sqrt())
    return full, noisy, full(noisy)


def random_weights(power):
    weights = torch.rand(SHAPE[-2:], generator=torch.Generator().manual_seed(0)) ** power
    weights[0, 0] = 1
    return weights


def worst_error(solver, noisy, replicas):
    errors, distances = (replicas - other for other in (solver(noisy), solver.start.images))
    return float((errors.flatten(1).norm(dim=1) / distances.flatten(1).norm(dim=1)).max())


@pytest.mark.parametrize("prior", [TotalVariationProx, WaveletProx])
def test_the_pilots_steps_serve_other_replicas_and_are_too_few_for_fista(prior):
    full, noisy, replicas = undersampled(prior, 0.001, random_weights(3))
    solver = quickest(full, noisy[:1], replicas[:1])
    assert solver.by_heavy_ball and worst_error(solver, noisy, replicas) < 0.04
    assert (
        worst_error(ReplicaSolver(full.problem, full.start, solver.steps), noisy, replicas) > 0.04
    )


def test_fista_takes_over_where_the_heavy_ball_diverges():
    full, noisy, replicas = undersampled(
        TotalVariationProx, 0.003, (random_weights(1) > 0.7).float()
    )
    diverged = ReplicaSolver(full.problem, full.start, full.steps, by_heavy_ball=True)
    assert worst_error(diverged, noisy, replicas) > 0.1
    solver = quickest(full, noisy[:1], replicas[:1])
    assert not solver.by_heavy_ball and solver.steps < full.steps
    assert worst_error(solver, noisy, replicas) < 0.04


def test_a_replica_without_noise_stays_at_the_image(monkeypatch):
    """With a strong prior and little noise, duals that have not settled would move it further."""
    drifts = []

    def watched(problem, solution, deviation, pilot):
        repeats = sensing_repeats(problem, solution, deviation, pilot)
        solver, image = repeats.solver, repeats.solver.start.images
        noisy = problem.rhs + repeats.deviation * solver.adjoints(pilot)
        drifts.append((solver(problem.rhs) - image).norm() / (solver(noisy) - image).norm())
        return repeats

    monkeypatch.setattr("pico_recon.recon.compressed_sensing.noise.sensing_repeats", watched)
    scan = random_scan(28)
    doors.in_python(scan, scan.noisy(scan.signal(scan.objects[0]), 0))
    assert drifts[0] < 0.05
