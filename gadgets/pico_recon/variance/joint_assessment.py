"""From a draw of the covariance between components to the one that is delivered, and its error.

Only a variance can be smoothed and assessed. So C is put together from variances,

    Re C[p, q] = (V(x_p + x_q) - V(x_p) - V(x_q)) / 2,    Im C[p, q] likewise from x_p + i x_q.

Each output's variance is then assessed by itself too. The error of the one that C gives is that
error, together with the distance between the two. With one component, that is the first step alone.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, power
from ..solvers.eigen import eigh
from .assessment import Assessment
from .components import mixed_variance, packed, variances
from .sampler import Draw

_SAME_SHAPE = 1e-4  # two references that differ by less than this, but for a factor, are one


class JointAssessment:
    """An `Assessment` of packed covariances, (component, component, z, y, x).

    `assessment_for` gives that of one variance, from its R σ_ref². `reference` is the components',
    and `delivered` marks their voxels. The error is the largest among the outputs of `mixes`
    (output, component, z, y, x), or among the components if there are none.
    """

    def __init__(
        self,
        assessment_for: Callable[[Tensor], Assessment],
        reference: Tensor,
        delivered: Tensor,
        mixes: Tensor | None,
    ) -> None:
        self._assessment_for = assessment_for
        self._reference = reference.reshape(-1, *reference.shape[-3:])
        self.delivered = delivered.reshape(self._reference.shape)
        self._mixes = mixes
        self._known: list[tuple[Tensor, Assessment]] = []
        self._of_components = [self._assessment(one) for one in self._reference]
        self._scales: Tensor | None = None
        self.smoothed = self._of_components[0].smoothed

    def __call__(self, draw: Draw) -> tuple[Tensor, float]:
        covariance, errors = torch.zeros_like(draw.variance), []
        for p, assess in enumerate(self._of_components):
            covariance[p, p], error = assess(draw.of(lambda matrix, p=p: matrix[p, p]))  # type: ignore[misc]
            errors.append(error)
        if len(covariance) > 1:
            covariance = self._with_correlations(draw, variances(covariance))
        if self._mixes is not None:
            errors = [self._error_of(weights, draw, covariance) for weights in self._mixes]
        return covariance, float(np.max(errors))

    def _with_correlations(self, draw: Draw, own: Tensor) -> Tensor:
        """C, from the components' `own` variances."""
        if self._scales is None:  # a loud component would drown a quiet one in their sum
            level = own.sum(SPACE, keepdim=True) / (own > 0).sum(SPACE, keepdim=True)
            self._scales = torch.where(level > 0, level.rsqrt(), 1)
        scaled, count = own * self._scales**2, len(own)
        correlation = own.new_zeros((count, *own.shape), dtype=torch.complex64)
        for p, q in itertools.combinations(range(count), 2):
            both = (self._reference[p] > 0) & (self._reference[q] > 0)
            if not both.any():
                continue
            is_real = torch.equal(draw.variance[p, q], draw.variance[q, p])
            for turn in (1,) if is_real else (1, 1j):
                weights = torch.zeros_like(correlation[0])
                weights[p], weights[q] = both * self._scales[p], both * self._scales[q] * turn
                cross = (self._assessed(weights, draw)[0] - scaled[p] - scaled[q]) / 2
                product = scaled[p].sqrt() * scaled[q].sqrt()
                correlation[p, q] += turn * torch.where(product > 0, cross / product, 0)
            correlation[q, p] = correlation[p, q].conj()
        variances(correlation).fill_(1)
        deviation = own.sqrt()
        return packed(_made_positive(correlation) * deviation[:, None] * deviation)

    def _error_of(self, weights: Tensor, draw: Draw, covariance: Tensor) -> float:
        if not (power(weights) * self._reference).any():
            return 0.0
        alone, error = self._assessed(weights, draw)
        delivered = self.delivered.any(0)
        distance = (mixed_variance(covariance, weights).clamp_min(0).sqrt() - alone.sqrt()) ** 2
        share = (distance * delivered).sum() / (alone * delivered).sum()
        return math.hypot(error, float(share.nan_to_num(0).sqrt()))

    def _assessed(self, weights: Tensor, draw: Draw) -> tuple[Tensor, float]:
        assess = self._assessment((power(weights) * self._reference).sum(0))
        return assess(draw.of(lambda matrix: mixed_variance(matrix, weights)))

    def _assessment(self, reference: Tensor) -> Assessment:
        """A smoother takes long to make, and all the mixes of a subspace can use one."""
        shape = reference / reference.max()
        for known, assessment in self._known:
            if ((shape - known).abs() <= _SAME_SHAPE * known).all():
                return assessment
        self._known.append((shape, self._assessment_for(reference)))
        return self._known[-1][1]


def _made_positive(correlation: Tensor) -> Tensor:
    """Sampling errors can leave a negative eigenvalue, with which some mix would have no noise."""
    matrices = correlation.movedim((0, 1), (-2, -1)).contiguous()
    indefinite = torch.linalg.cholesky_ex(matrices)[1] != 0
    if indefinite.any():
        values, vectors = eigh(matrices[indefinite])
        mended = (vectors * values.abs()[:, None]) @ vectors.mH
        scale = mended.diagonal(dim1=1, dim2=2).real.rsqrt()
        matrices[indefinite] = mended * scale[:, None] * scale[..., None]
    return matrices.movedim((-2, -1), (0, 1))
