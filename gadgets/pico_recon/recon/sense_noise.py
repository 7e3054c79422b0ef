"""The noise covariance of a SENSE image, and its response to a point.

    Σ = σ² B⁻¹ M₂ B⁻¹,    B = M + λ'I

This is the paper's Eq. 8, which has M in the middle; that holds without density weights. Images
here are shaped as the estimators take them. The shortcuts and the response need one component.
"""

import dataclasses
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..encoding.zero_filling import zero_filling
from ..variance.components import packed
from ..variance.interface import Domain, Propagation, Resolution, Response, Shortcuts
from ..variance.low_order import LowOrderTerms
from ..variance.response import MEAN_TOLERANCE, probed_mean
from . import probe_solves
from .lattice_variance import lattice_variance

if TYPE_CHECKING:
    from .sense import Sense


def sense_noise(solver: "Sense") -> Propagation:
    noise, direct = _SenseNoise(solver), solver.direct
    general = Propagation(
        noise.domain,
        linear=True,
        replicas=noise.tangents,  # the measured data cancel from the difference
        tangents=noise.tangents,
        covariance=noise.covariance,
        exact_variance=(lambda: packed(direct.covariance()).squeeze((0, 1))) if direct else None,
        factors=noise.factors,
    )
    if len(solver.encoding.support) > 1 or solver.encoding.basis:
        return general
    return dataclasses.replace(
        general,
        shortcuts=Shortcuts(noise.rough_covariance, noise.low_order_terms, noise.like_variance),
        response=Response(
            solver.encoding.sampling.covered_share,
            (lambda: direct.point_heights()[0]) if direct else noise.resolution,
            noise.mean_height,
        ),
    )


class _SenseNoise:
    def __init__(self, solver: "Sense") -> None:
        self._solver = solver
        self._encoding = solver.encoding
        self.domain = Domain.of(solver.encoding)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        first, second = probe_solves.for_probe(self._solver.lambda_, accuracy)
        x, _ = self._solve(probes, first)
        return self._solve(self._noise_normal(x), second)[0]

    def rough_covariance(self, probes: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Σv from two loose solves, x ≈ B⁻¹v and y ≈ B⁻¹M₂x.

        Their residuals r and s leave out conj(v) ⊙ (Σr + B⁻¹s). Summed over the voxels, that is
        conj(y) ⊙ r + conj(x) ⊙ s to second order, and voxel by voxel nearly so. That correction
        costs no product, and saves up to a third of the iterations.
        """
        first, second = probe_solves.for_corrected_probe(
            self._solver.lambda_, accuracy, self._sharpness, has_filter=not self._encoding.field
        )
        x, r = self._solve(probes, first)
        y, s = self._solve(self._noise_normal(x), second)
        return y, (y.conj() * r + x.conj() * s).real

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        rhs = torch.stack([self._encoding.adjoint(data) for data in noise]).squeeze(1)
        return self._solve(rhs, probe_solves.for_replica(self._solver.lambda_, accuracy))[0]

    def factors(self, images: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        u, _ = self._solve(images, probe_solves.for_replica(self._solver.lambda_, accuracy))
        return u, self._noise_normal(u)

    def low_order_terms(self) -> LowOrderTerms:
        return LowOrderTerms(self._encoding, self._solver.inverse_diagonal[0], self._solver.shift)

    def like_variance(self) -> Tensor | None:
        return lattice_variance(self._encoding, self._solver.shift)

    def resolution(self) -> Resolution:
        def product(probes: Tensor, tolerance: float) -> Tensor:
            """B⁻¹ AᴴWA v = v - B⁻¹ (B - AᴴWA) v, so the solve's error is that of a small term."""
            v = probes[:, None]
            rest = zero_filling(self._encoding, v).add_(v, alpha=self._solver.shift)
            return probes - self._solver.solve(rest, tolerance).images[:, 0]

        return Resolution(product, self._gain, self.low_order_terms)

    def mean_height(self, image: Tensor) -> float:
        """Over the support, which is little more than the object."""
        sampling, shift = self._encoding.sampling, self._solver.shift
        if not shift:
            return sampling.covered_share
        if sampling.acceleration is None:
            # Without zero filling, the random start of the search for the norm serves as a probe.
            mean_inverse, residual = self._encoding.tridiagonal.inverse_along_start(shift)
            if residual < MEAN_TOLERANCE:
                return 1 - shift * mean_inverse
        return probed_mean(self.resolution(), self.domain)

    @property
    def _gain(self) -> Tensor:
        """M_kk / (M_kk + λ'), (z, y, x)."""
        return self._encoding.diagonal[0] * self._solver.inverse_diagonal[0]

    @lazy_property
    def _sharpness(self) -> float:
        """Along the axes on which M mixes voxels. Off-resonance can mix them along any."""
        encoding = self._encoding
        lengths = self._gain.shape if encoding.field else encoding.convolutions[0].spectrum.shape
        return probe_solves.sharpness_of(self._gain, [a for a in SPACE if lengths[a] > 1])

    def _noise_normal(self, images: Tensor) -> Tensor:
        return self._encoding.noise_normal(
            images.reshape(-1, *self._encoding.support.shape)
        ).squeeze(1)

    def _solve(self, rhs: Tensor, limits: probe_solves.Limits) -> tuple[Tensor, Tensor]:
        """B⁻¹ rhs, and its residual."""
        solver = self._solver
        images = rhs.reshape(-1, *self._encoding.support.shape)
        tolerance = max(limits.tolerance, solver.tolerance)
        solution = solver.solve(images, tolerance, limits.relaxation)
        if not solution.converged:
            raise InputError(
                f"CG did not converge on the probes in {solver.max_iterations} iterations, so a "
                "map would be wrong; raise recon.lambda or recon.max_iterations"
            )
        residual = torch.zeros_like(images) if solution.residual is None else solution.residual
        return solution.images.squeeze(1), residual.squeeze(1)
