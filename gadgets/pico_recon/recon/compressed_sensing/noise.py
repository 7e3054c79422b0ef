"""The noise in a compressed-sensing image.

    Σ = σ² J Jᵀ = σ² G M₂ Gᵀ,    with J = ∂x/∂b and G = ∂x/∂(AᴴWb) at the measured data

This is the first-order covariance of the paper's section 2.2.5, with λ' and the number of
iterations held fixed. The default map comes from `repeats.py` instead.
"""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from ...base.errors import InputError
from ...solvers.fista_jacobian import FistaJacobian, jacobian_bytes
from ...solvers.solution import Solution
from ...variance.interface import Domain, Propagation, Repeats
from .problem import ScaledProblem
from .repeats import sensing_repeats


class SensingNoise:
    """About the `solution` of `problem`.

    `deviation` is the true σ. `solve` is the whole reconstruction, from an adjoint image.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        solution: Solution,
        deviation: float,
        solve: Callable[[Tensor], Solution],
    ) -> None:
        self.encoding = problem.encoding
        self._problem = problem
        self._solution = solution
        self._deviation = deviation
        self._solve = solve
        self._jacobian: FistaJacobian | None = None
        self._lock = threading.Lock()  # several threads may ask for the Jacobian at once

    @property
    def jacobian(self) -> FistaJacobian:
        """G × the norm of M."""
        problem, iterations = self._problem, self._solution.iterations
        needed = jacobian_bytes(problem.fista.prox, iterations)
        if needed > self.encoding.compute.memory // 2:
            raise InputError(
                f"the Jacobian of this reconstruction needs {needed / 1e9:.1f} GB, over "
                "half of the free memory; use noise_map.estimator=auto"
            )
        with self._lock:
            if self._jacobian is None:
                self._jacobian = FistaJacobian(problem.fista, problem.rhs, iterations)
            return self._jacobian

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        images = probes.reshape(-1, *self.encoding.support.shape)
        middle = self.encoding.noise_normal(self.jacobian.transposed(images))
        return self.jacobian.forward(middle).squeeze(1) / self.encoding.norm**2

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        changes = torch.stack([self.encoding.adjoint(data) for data in noise])
        return self.jacobian.forward(changes).squeeze(1) / self.encoding.norm

    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        rhs = self._problem.rhs * self._problem.peak
        noisy = (rhs + self._deviation * self.encoding.adjoint(data) for data in noise)
        images = torch.cat([self._solve(item).images for item in noisy])
        return (images - self._solution.images).squeeze(1) / self._deviation

    def repeats(self, pilot: Tensor) -> Repeats:
        return sensing_repeats(self._problem, self._solution, self._deviation, pilot)

    def propagation(self) -> Propagation:
        return Propagation(
            Domain.of(self.encoding),
            linear=False,
            replicas=self.replicas,
            tangents=self.tangents,
            covariance=self.covariance,
            repeats=self.repeats,
        )
