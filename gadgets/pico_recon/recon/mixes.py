"""The images that are delivered, as mixes of the components that were solved for.

    output[o] = Σ_p weights[o, p] · x[p]

A basis gives the weights of its frames. The root sum of squares of two sets is a mix too, with
conj(x) / ‖x‖ as its weights, and to first order so is its noise.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import power, summed_power
from ..encoding.basis import Basis
from ..variance.components import along_phase, mixed_variance, of_complex_images, packed, unpacked
from ..variance.interface import Product, Propagation

_MOST_ASSESSED = 12  # outputs whose error is measured, since each check takes time
_RIDGE = 1e-6  # float32 cannot tell two sets apart that differ by less


@dataclass(frozen=True)
class Mixes:
    """On the host."""

    weights: Tensor  # (output, component, z, y, x), with length 1 along the axes that change none
    reference: Callable[[int], Tensor]  # R σ_ref² (z, y, x) of an output, for σ² = 1
    assessed: Tensor  # the weights of the outputs whose errors stand for all

    def image(self, components: Tensor, output: int) -> Tensor:
        return (self.weights[output] * components).sum(0)

    def variance(self, covariance: Tensor, components: Tensor, output: int) -> Tensor:
        """`covariance` is packed: that of the `components`, or of their parts."""
        weights = self.weights[output]
        if _is_of_parts(covariance, components):
            weights = along_phase(weights, components)
        return mixed_variance(covariance, weights)

    def with_outputs(self, model: Propagation, components: Tensor, by_parts: bool) -> Propagation:
        """The components' `model`, whose error is to be that of the outputs.

        A prior leaves other noise along a frame's phase than across it, which one complex
        covariance cannot hold. So replicas that stand for repeats are taken `by_parts`.
        """
        domain, weights = model.domain, self.assessed
        if by_parts:
            reference = domain.reference.reshape(components.shape)
            domain = dataclasses.replace(domain, reference=torch.cat([reference] * 2))
            weights = torch.stack([along_phase(one, components) for one in weights])
        return dataclasses.replace(model, domain=domain, mixes=weights.to(domain.compute.device))

    def propagation(self, model: Propagation, output: int) -> Propagation:
        """That of one output, from that of the components. It serves regions, and has no map."""
        weights = self.weights[output].to(model.domain.compute.device)

        def mixed(product: Product | None, of_images: bool) -> Product | None:
            def of_output(batch: Tensor, accuracy: float) -> Tensor:
                assert product
                if of_images:
                    batch = (batch[:, None] * weights.conj()).squeeze(1) * model.domain.support
                images = product(batch, accuracy)
                return (images.reshape(len(batch), -1, *images.shape[-3:]) * weights).sum(1)

            return of_output if product else None

        domain = dataclasses.replace(
            model.domain, reference=self.reference(output).to(weights.device)
        )
        replicas, covariance = mixed(model.replicas, False), mixed(model.covariance, True)
        return Propagation(domain, model.linear, replicas, covariance=covariance)


def complex_covariance(covariance: Tensor, components: Tensor) -> Tensor:
    """C (component, component, z, y, x), complex128, from a `covariance` as `Mixes` takes it."""
    if _is_of_parts(covariance, components):
        covariance = of_complex_images(covariance)
    return unpacked(covariance.reshape(len(components), *components.shape).double())


def _is_of_parts(covariance: Tensor, components: Tensor) -> bool:
    return covariance.shape[:-3] == (2 * len(components),) * 2


def of_basis(basis: Basis, maps: Tensor) -> Mixes:
    """`maps` are (coil, component, z, y, x), or one set for all the components."""
    weights = torch.from_numpy(basis.mix).to(torch.complex64)[..., None, None, None]
    sensitivities = summed_power(maps)

    def reference(output: int) -> Tensor:
        shares = power(weights[output])
        sensitivity = (shares * sensitivities).sum(0) / shares.sum()
        return torch.where(sensitivity > 0, float(basis.references[output]) / sensitivity, 0)

    # The covariance is delivered too, so the components' own errors count.
    components = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    candidates = torch.cat([components[..., None, None, None], weights])
    return Mixes(weights, reference, _most_unlike(candidates, len(components) + _MOST_ASSESSED))


def root_sum_of_squares(images: Tensor, maps: Tensor, unit_reference: float) -> Mixes:
    """Of `images` (set, z, y, x), with the phase of the first. `maps` are (coil, set, z, y, x).

    Fully sampled, the sets have the covariance `unit_reference` × (SᴴS)⁻¹ in each voxel.
    """
    sensitivity = summed_power(maps)
    direction = torch.where(images.any(0), images / images.abs().amax(0), sensitivity > 0)
    length = summed_power(direction).sqrt()
    phase = torch.where(direction[0] == 0, 1, torch.sgn(direction[0]))
    weights = torch.where(length > 0, direction.conj() * phase / length, 0)

    def reference(output: int) -> Tensor:
        scale = torch.where(sensitivity > 0, sensitivity.rsqrt(), 0)
        cosines = torch.einsum("cp...,cq...->...pq", (maps * scale).conj(), maps * scale)
        cosines.diagonal(dim1=-2, dim2=-1).fill_(1 + _RIDGE)
        inverse = torch.linalg.inv(cosines).movedim((-2, -1), (0, 1))
        return unit_reference * mixed_variance(packed(inverse), weights * scale)

    return Mixes(weights[None], reference, weights[None])


def _most_unlike(weights: Tensor, count: int) -> Tensor:
    """Up to `count` of the outputs, each as far in direction from the earlier ones as any."""
    directions = torch.nn.functional.normalize(weights.flatten(1), dim=1, eps=1e-30)
    likeness = (~directions.any(1)).float()
    chosen: list[int] = []
    while len(chosen) < count and likeness.min() < 1 - _RIDGE:
        chosen.append(int(likeness.argmin()))
        likeness = torch.maximum(likeness, (directions @ directions[chosen[-1]].conj()).abs())
    return weights[chosen]
