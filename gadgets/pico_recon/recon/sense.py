"""x = (M + λ'I)⁻¹ AᴴW b: SENSE with Tikhonov regularisation."""

import math

import torch
from torch import Tensor

from ..base.errors import InputError
from ..encoding.aliasing import alias_sets
from ..encoding.cartesian import CartesianSampling
from ..encoding.noncartesian import NonCartesianSampling
from ..encoding.operator import Encoding
from ..solvers.blocks import BlockSolver
from ..solvers.cg import conjugate_gradients
from ..solvers.solution import Solution

LARGEST_BLOCK = 1024


def default_weight(encoding: Encoding) -> float:
    """recon.lambda when none is set: 0 for a lattice, which is classical SENSE."""
    sampling = encoding.sampling
    if isinstance(sampling, CartesianSampling):
        return 0.0 if sampling.coverage.uniform else 0.01
    assert isinstance(sampling, NonCartesianSampling)
    # Coils extrapolate, noisily, into a shell about a disc or ball of samples. Its share grows
    # as the matrix shrinks, and these weights keep g near 1 for full sampling in spite of it.
    size = math.sqrt(math.prod(sampling.shape[1:]))
    ball = sampling.shape[0] > 1 and sampling.area < 0.65
    shell = min(8 / size, 0.3) if ball else min(6 / size, 0.1) * (sampling.area < 0.9)
    inside = encoding.sensitivity[encoding.support]
    return round(max(0.02, max(0.03, shell) * float(inside.median() / inside.max())), 3)


class Sense:
    """Solved directly where the sampling separates into small blocks, else by CG.

    λ' = `weight` × the norm of the encoding. Σ = (M + λ'I)⁻¹ M₂ (M + λ'I)⁻¹.
    """

    linear = True

    def __init__(
        self, encoding: Encoding, weight: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.weight = weight
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        # CG's tolerance over the bias that it causes: a residual weighs more when λ is small.
        self._slack = max(15 * math.sqrt(min(weight, 0.1)), 0.05)
        self._shift = weight * encoding.norm if weight else 0.0
        diagonal = encoding.sensitivity * encoding.normal.spectrum.mean() + self._shift
        self._scaling = torch.where(encoding.support, 1 / diagonal, 0)
        self._sets = None
        self._blocks = None
        if isinstance(encoding.sampling, CartesianSampling):
            spectrum = encoding.normal.spectrum
            self._sets = alias_sets(spectrum, encoding.sampling.shape, LARGEST_BLOCK)
        if self._sets is not None:
            coupling = self._sets.coupling(encoding.normal.spectrum)
            self._blocks = BlockSolver(
                encoding.maps, self._sets.voxels, coupling, self._shift, encoding.compute
            )

    @property
    def nbytes(self) -> int:
        images = 32 * self._scaling.nbytes  # spectra, weights and the noise map, roughly
        return images + (self._blocks.nbytes if self._blocks else 0)

    def solve(self, rhs: Tensor, tolerance: float | None = None) -> Solution:
        """(M + λ'I)⁻¹ rhs, for a batch of adjoint images."""
        if self._blocks:
            return Solution(self._blocks.solve(rhs))
        return conjugate_gradients(
            lambda x: self.encoding.normal(x).add_(x, alpha=self._shift),
            rhs,
            self._scaling,
            tolerance or self._tolerance,
            self._max_iterations,
        )

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        # The first solve's residual lies mostly where M₂ is small, so it may be larger.
        first, second = min(5 * self._slack, 8), min(1.5 * self._slack, 5)
        inner = self.encoding.noise_normal(self._respond(probes, first * accuracy))
        return self._respond(inner, second * accuracy)

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        rhs = torch.stack([self.encoding.adjoint(data) for data in noise])
        return self._respond(rhs, self._slack * accuracy)

    # The reconstruction is linear, so the measured data cancel from the difference.
    replicas = tangents

    def exact_variance(self) -> Tensor | None:
        if self._blocks is None or self._sets is None:
            return None
        return self._blocks.variance(self._sets.coupling(self.encoding.noise_normal.spectrum))

    def _respond(self, rhs: Tensor, tolerance: float) -> Tensor:
        solution = self.solve(rhs, max(tolerance, self._tolerance))
        if not solution.converged:
            raise InputError(
                f"CG did not converge on the probes in {self._max_iterations} iterations, so a "
                "map would be wrong; raise recon.lambda or recon.max_iterations"
            )
        return solution.images
