"""Retrospective undersampling of a scan."""

import numpy as np
import torch

from ...base.arrays import Array
from ...base.errors import InputError
from ...encoding.cartesian import CartesianSampling
from ...encoding.interface import KSpace
from ...scan.readout import Readout
from ...simulate.kspace import poisson_disc

_AXES = {"partitions": 0, "lines": 1}
_CENTRE = 24  # samples along each axis that Poisson-disc sampling keeps whole, as in the paper


def fewer_samples(kspace: KSpace, pattern: str, factor: float, seed: int) -> KSpace:
    """Of Cartesian data: every `factor`-th of the lines or partitions, or a Poisson disc."""
    sampling = kspace.sampling
    assert isinstance(sampling, CartesianSampling)
    if pattern == "poisson":
        mask = sampling.mask & _poisson(sampling, factor, seed)
    else:
        axis = _AXES[pattern]
        steps = np.unique(np.nonzero(sampling.mask)[axis])
        kept = _every(steps, factor, sampling.shape[axis] // 2, pattern)
        along = np.isin(np.arange(sampling.shape[axis]), kept)
        mask = sampling.mask & np.expand_dims(along, (1 - axis, 2))
    chosen = np.broadcast_to(mask, sampling.shape)[np.broadcast_to(sampling.mask, sampling.shape)]
    fewer = CartesianSampling(sampling.shape, mask, sampling.variance[chosen], sampling.limits)
    times = None if kspace.times is None else kspace.times[chosen]
    return KSpace(kspace.data[:, torch.from_numpy(chosen)], fewer, times)


def fewer_readouts(readouts: list[Readout], pattern: str, factor: float) -> list[Readout]:
    """Along a trajectory: every `factor`-th interleave, spoke or partition."""
    if pattern == "poisson":
        raise InputError("--pattern poisson is for Cartesian scans")
    numbers = np.array([readout.line[_AXES[pattern]] for readout in readouts])
    if pattern == "lines" and np.ptp(numbers) == 0:
        # The line counter is not set, so the readouts are told apart by their trajectories.
        paths: dict[bytes, int] = {}
        numbers = np.array(
            [paths.setdefault(r.trajectory[:, :2].tobytes(), len(paths)) for r in readouts]
        )
    centre = 0 if pattern == "lines" else (numbers.max() + 1) // 2
    kept = np.isin(numbers, _every(np.unique(numbers), factor, centre, pattern))
    return [readout for readout, keep in zip(readouts, kept, strict=True) if keep]


def _every(steps: Array, factor: float, centre: int, pattern: str) -> Array:
    """Every `factor`-th of the sorted `steps`, including the one nearest to `centre`."""
    if factor != int(factor):
        raise InputError(f"R = {factor:g} is not a whole number, which needs --pattern poisson")
    if len(steps) < factor:
        raise InputError(f"the scan has {len(steps)} {pattern}, too few for R = {factor:g}")
    stride, nearest = int(factor), int(np.abs(steps - centre).argmin())
    return steps[nearest % stride :: stride]


def _poisson(sampling: CartesianSampling, factor: float, seed: int) -> Array:
    """Over both phase directions of a volume, or over the whole plane of a slice."""
    depth, height, width = sampling.shape
    plane = (depth, height) if depth > 1 else (height, width)
    try:
        mask = poisson_disc(plane, factor, min(_CENTRE, min(plane) // 4), seed)
    except ValueError:
        raise InputError(f"no Poisson-disc pattern reaches R = {factor:g} on this matrix") from None
    return mask[..., None] if depth > 1 else mask[None]
