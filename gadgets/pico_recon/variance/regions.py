"""The mean magnitude of regions, and its noise from the full covariance.

    noise_i = √(σ² w_iᴴ Σ w_i / 2),    w_i = the image's phase in region i, over its voxel count
    CNR_ij = |mean_i - mean_j| / √(σ² (w_i - w_j)ᴴ Σ (w_i - w_j) / 2)

That is the standard deviation of the mean over repeated scans, where the voxels are bright.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from .interface import Propagation
from .probes import Probes

_ACCURACY = 0.002  # the bias that inexact solves may add
# N replicas give a region's noise within 1 / √(2N), so within 3.5% and 16% for these.
_REPLICAS, _FEWEST_REPLICAS = 400, 20
_BRIGHT = 3.0  # at this SNR, the magnitude varies 4% less than the formula says
_MOST_FAINT = 0.25  # of a region's voxels; if those are pure noise, its noise is 7% too high


@dataclass(frozen=True)
class Region:
    """The `mean` magnitude and its standard deviation, `noise`, are in the image's units."""

    voxels: int
    mean: float
    noise: float
    snr: float


@dataclass(frozen=True)
class Regions:
    by_label: dict[int, Region]
    cnr: dict[tuple[int, int], float]  # for each pair of labels, the lower first
    warnings: Notices = ()


def region_figures(
    image: Tensor,
    labels: Tensor,
    model: Propagation,
    variance: float,
    unit: float,
    seed: int,
    deadline: float,
) -> Regions:
    """`image` and `labels` are (z, y, x), on the host. `variance` is σ², and `unit` the image's."""
    names = [int(name) for name in labels.unique() if name]
    if not names:
        return Regions({}, {})
    counts = [int((labels == name).sum()) for name in names]
    magnitude = image.abs().double()
    means = [unit * float(magnitude[labels == name].mean()) for name in names]
    warnings: Notices = ()
    if model.covariance:
        covariance = _covariance(image, labels, names, model)
    else:
        covariance, warnings = _by_replicas(image, labels, names, model, seed, deadline)
    covariance /= np.outer(counts, counts)
    covariance *= unit**2 * variance / 2
    if not np.isfinite(covariance).all():
        raise ArithmeticError("the variance of a region is not finite")
    noise = np.sqrt(np.diag(covariance).clip(0)).tolist()
    by_label = {
        name: Region(count, mean, own, _ratio(mean, own))
        for name, count, mean, own in zip(names, counts, means, noise, strict=True)
    }
    cnr = {}
    for i, j in itertools.combinations(range(len(names)), 2):
        of_difference = max(0.0, covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]) ** 0.5
        contrast = abs(means[i] - means[j]) if noise[i] and noise[j] else 0.0
        cnr[names[i], names[j]] = _ratio(contrast, float(of_difference))
    return Regions(by_label, cnr, warnings)


def faint_region_warnings(snr: Tensor, labels: Tensor) -> Notices:
    """`snr` is the map (z, y, x), which is 0 where there are no coil maps."""
    names = [int(name) for name in labels.unique() if name]
    faint = [n for n in names if (snr[labels == n] < _BRIGHT).float().mean() > _MOST_FAINT]
    if not faint:
        return ()
    text = (
        f"region {', '.join(map(str, faint))}: many voxels have an SNR below {_BRIGHT:g} or no "
        "coil maps, where the magnitude is biased, so its figures and CNRs do not hold"
    )
    return (Notice(Code.REGION_FAINT, text),)


def _covariance(image: Tensor, labels: Tensor, names: list[int], model: Propagation) -> Array:
    """Re(w_iᴴ Σ w_j) for σ² = 1, where w is the phase alone. A CPU takes regions side by side."""
    compute = model.domain.compute
    phase, labels = torch.sgn(image).to(compute.device), labels.to(compute.device)

    def weights(name: int) -> Tensor:
        return (phase * (labels == name))[None]

    def real_product(a: Tensor, b: Tensor) -> Tensor:
        return (torch.view_as_real(a) * torch.view_as_real(b)).sum(dtype=torch.float64)

    fits = 2 * len(names) * phase.nbytes < compute.memory // 4
    factors, covariance = model.factors, model.covariance
    if factors and fits:  # one solve in place of two
        pairs = list(compute.map(lambda name: factors(weights(name), _ACCURACY), names))
        rows = [torch.stack([real_product(u, other) for u, _ in pairs]) for _, other in pairs]
    else:
        assert covariance
        products = compute.map(lambda name: covariance(weights(name), _ACCURACY), names)
        rows = [torch.stack([real_product(weights(n), p) for n in names]) for p in products]
    matrix = torch.stack(rows).numpy(force=True)
    symmetric: Array = (matrix + matrix.T) / 2
    return symmetric


def _by_replicas(
    image: Tensor, labels: Tensor, names: list[int], model: Propagation, seed: int, deadline: float
) -> tuple[Array, Notices]:
    """As `_covariance`, where Σ has no products: twice the covariance of Re(wᴴ · replica)."""
    assert model.replicas
    probes, spread = Probes(seed, model.domain.compute.device), model.domain.deviation
    places = np.searchsorted([0, *names], labels.numpy().ravel())
    sums: list[Array] = []
    while len(sums) < _REPLICAS and pacing.clock() < deadline:
        pacing.show(f"regions: {len(sums)} of {_REPLICAS} replicas")
        change = model.replicas(probes.draw("gaussian", 1, spread.shape) * spread, _ACCURACY)
        along_phase = (torch.sgn(image).conj() * change.cpu()).real
        sums.append(np.bincount(places, along_phase.numpy().ravel())[1:])
    if len(sums) < _FEWEST_REPLICAS:
        raise InputError("noise_map.time_budget leaves too few replicas for them")
    covariance = 2 * np.atleast_2d(np.cov(sums, rowvar=False))
    if len(sums) == _REPLICAS:
        return covariance, ()
    text = f"the time budget left the regions' noise with an error of {(2 * len(sums)) ** -0.5:.0%}"
    return covariance, (Notice(Code.TIME_BUDGET, text),)


def _ratio(signal: float, noise: float) -> float:
    """0 for a region that lies where the coil maps are 0."""
    return signal / noise if noise > 0 else 0.0
