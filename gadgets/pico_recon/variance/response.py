"""The response map: the height of a point in the image, over that in the g-factor's reference.

    response_k = |(resolution matrix)_kk| / the covered share of k-space

For SENSE the resolution matrix is (M + λ'I)⁻¹ AᴴWA. Where its diagonal has no closed form, it is
probed just as that of Σ is.
"""

import dataclasses

import torch
from torch import Tensor

from ..base.arrays import Shape, inner
from ..base.notices import Code, Notice, Notices
from ..settings import NoiseMapSettings
from .estimators import estimate_variance
from .interface import Domain, Propagation, Resolution, Response, Shortcuts
from .probes import Probes
from .stopping import Estimate

# The estimators measure the error of a square root, which is half that of the response. A little
# less than half the target keeps single voxels within three times the target.
_SHARE_OF_TARGET = 0.4
_MAP_TOLERANCE = 0.01  # of CG; the bias is of second order in it
MEAN_TOLERANCE = 0.1  # which gives the mean within 0.02
# Below this mean there is a warning. With the default λ, spirals have 0.9 to 0.95 at R = 2, and
# 0.75 to 0.85 at R = 3.
_LOW = 0.8


def response_map(
    response: Response,
    domain: Domain,
    image_shape: Shape,
    settings: NoiseMapSettings,
    seed: int,
    deadline: float,
) -> Estimate:
    """Its `variance` is the response, and its `error` that of the response."""
    heights = response.heights()
    if isinstance(heights, Tensor):
        return Estimate((heights * domain.support / response.covered_share).cpu(), "exact")
    target = _SHARE_OF_TARGET * settings.target_error
    probing = settings.model_copy(
        update={"estimator": "coloured", "smoothing": "auto", "target_error": target}
    )
    model = _in_place_of_covariance(heights, domain)
    found = estimate_variance(model, image_shape, probing, seed, deadline)
    values = (found.variance / response.covered_share).cpu()
    return dataclasses.replace(found, variance=values, error=2 * found.error)


def probed_mean(resolution: Resolution, domain: Domain) -> float:
    """The mean of the diagonal over the support, for which one rough probe is enough."""
    probe = Probes(0, domain.compute.device).draw("phase", 1, domain.support.shape) * domain.support
    trace = inner(probe, resolution.product(probe, MEAN_TOLERANCE))
    return float(trace / domain.support.sum())


def low_response_warnings(response: Response, image: Tensor) -> Notices:
    mean = response.mean_height(image) / response.covered_share
    if not mean < _LOW:
        return ()
    text = (
        f"a point keeps only {mean:.0%} of its fully sampled height on average, so g and SNR look "
        "better at the cost of resolution; output.response=true maps that, and a lower "
        "recon.lambda restores some"
    )
    return (Notice(Code.RESPONSE_LOW, text),)


def _in_place_of_covariance(resolution: Resolution, domain: Domain) -> Propagation:
    def product(probes: Tensor, accuracy: float) -> Tensor:
        return resolution.product(probes, _MAP_TOLERANCE)

    def uncorrected(probes: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        return product(probes, accuracy), torch.zeros_like(probes.real)

    # The smoother multiplies the reference by the square of this trend.
    reference = torch.where(domain.support, 1 / resolution.trend, 0)
    return Propagation(
        dataclasses.replace(domain, reference=reference),
        linear=True,
        covariance=product,
        shortcuts=Shortcuts(uncorrected, resolution.terms),
    )
