"""The root sum of squares of the coil images, for fully sampled scans.

    x = √(Σ_c |I_c|²)

In a bright voxel that is the linear combination with the weights conj(I) / x, whose noise is the
same everywhere. In a faint one, noise raises the mean of x² by 2 × coils × noise² (Constantinides
et al., 1997), which `noise_map.correct_rss_bias` takes out of the SNR map.

Faint voxels also vary less than the noise map says, down to 0.7 times in the background.
"""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..calibration.coils import compressed, compression_of
from ..encoding.frame import Frame
from ..encoding.interface import KSpace
from ..settings import Settings
from ..variance.interface import Propagation
from .cache import Cache
from .direct_noise import combined_domain, direct_noise_and_response
from .interface import Reconstructed, SharedVariance


class RootSumOfSquares:
    """A `Reconstruction`."""

    needs_calibration = False
    corrects_off_resonance = False

    def __init__(self, settings: Settings, given: Array | None, cache: Cache) -> None:
        self._settings = settings

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        sampling = frame.kspace.sampling
        if not sampling.is_fully_sampled:
            raise InputError(
                "recon.method=rss needs a fully sampled scan, and this one is undersampled; "
                "use recon.method=sense, grappa, tv or wavelet"
            )
        pacing.show("image")
        compression = compression_of(frame.kspace.data, self._settings.coils.virtual)
        kspace = KSpace(compressed(compression, frame.kspace.data), sampling)
        image = _magnitude(kspace, compute).cpu()
        if not torch.isfinite(image).all():
            raise ArithmeticError("the image is not finite")
        signal = None
        if self._settings.noise_map.correct_rss_bias:
            # One of the 2 × coils components of the noise is along the signal, and biases nothing.
            bias = (2 * len(kspace.data) - 1) * frame.variance * sampling.reference / 2
            signal = (image.square() - bias).clamp_min(0).sqrt()
        return Reconstructed(
            image.to(torch.complex64),
            functools.partial(_propagation, kspace, frame.variance**0.5),
            SharedVariance(kspace.data.nbytes),
            has_closed_form=True,
            signal=signal,
        )


def _coil_images(kspace: KSpace, compute: Compute, coils: slice = slice(None)) -> Tensor:
    weights = kspace.sampling.weights_on(compute.device)
    return kspace.sampling.adjoint(kspace.data[coils].to(compute.device) * weights)


def _magnitude(kspace: KSpace, compute: Compute) -> Tensor:
    shape = kspace.sampling.shape
    total = torch.zeros(shape, device=compute.device)
    groups = compute.groups(len(kspace.data), 8 * math.prod(shape))
    for part in compute.map(lambda coils: _coil_images(kspace, compute, coils), groups):
        total += summed_power(part)
    return total.sqrt()


def _propagation(
    kspace: KSpace, deviation: float, compute: Compute, deadline: float
) -> Propagation:
    """`deviation` is the true σ."""
    sampling = kspace.sampling

    def replicas(noise: Tensor, accuracy: float) -> Tensor:
        """Through the whole root sum of squares, so they hold for faint voxels."""
        noisy = kspace.data.to(compute.device) + deviation * noise
        images = torch.stack([_magnitude(KSpace(data, sampling), compute) for data in noisy])
        change = (images - _magnitude(kspace, compute)) / deviation
        # The estimators take the variance of a complex image, which is twice that of a real part.
        return (math.sqrt(2) * change).to(torch.complex64)

    everywhere = torch.ones(sampling.shape, device=compute.device)
    domain = combined_domain(sampling, len(kspace.data), everywhere, compute)
    first_order = direct_noise_and_response(
        _Linearised(kspace, compute), domain, sampling.covered_share
    )
    return dataclasses.replace(first_order, linear=False, replicas=replicas)


class _Linearised:
    """A `DirectOperator`: the combination with the weights conj(I) / x, held fixed."""

    def __init__(self, kspace: KSpace, compute: Compute) -> None:
        self._kspace = kspace
        self._compute = compute

    @lazy_property
    def _directions(self) -> Tensor:
        images = _coil_images(self._kspace, self._compute)
        length = summed_power(images).sqrt()
        return torch.where(length > 0, images / length, len(images) ** -0.5)

    def image(self, data: Tensor) -> Tensor:
        images = _coil_images(KSpace(data, self._kspace.sampling), self._compute)
        return (self._directions.conj() * images).sum(0)

    def adjoint(self, image: Tensor) -> Tensor:
        sampling = self._kspace.sampling
        weights = sampling.weights_on(self._compute.device)
        return sampling.forward(self._directions * image) * weights

    def variance(self) -> Tensor:
        sampling = self._kspace.sampling
        return torch.full(sampling.shape, sampling.reference, device=self._compute.device)

    def point_heights(self, step: int = 1) -> Tensor:
        sampling = self._kspace.sampling
        heights = torch.full(sampling.shape, sampling.covered_share, device=self._compute.device)
        return heights[..., ::step]
