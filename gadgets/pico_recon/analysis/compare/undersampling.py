"""Retrospective undersampling of a scan.

SENSE's maps of a lattice are exact if its repeat divides the matrix in both directions, or in one
if the other is short. Other lattices get probed maps.
"""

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
    return _at(kspace, mask)


def on_lattice(kspace: KSpace, along_y: int, across: int, shift: int) -> KSpace:
    """Every `along_y`-th line, and in it every `across`-th point along z, or x in 2D.

    Each kept line's points lie `shift` further on than those of the one before (Breuer et al.,
    Magn Reson Med 2006). Steps are those of the scan, from its point nearest to the centre.
    """
    sampling = kspace.sampling
    if not isinstance(sampling, CartesianSampling):
        raise InputError("a lattice needs a Cartesian scan")
    axis, direction = (0, "partitions") if sampling.shape[0] > 1 else (2, "columns")
    y, y_step = _steps(sampling, 1, along_y, "lines")
    other, other_step = _steps(sampling, axis, across, direction)
    if round(sampling.acceleration, 1) != y_step * other_step:
        raise InputError("a lattice needs a scan that is fully sampled, or has every R-th line")
    kept = (y % along_y == 0) & ((other - shift * (y // along_y)) % across == 0)
    return _at(kspace, sampling.mask & (kept if across > 1 else y % along_y == 0))


def _steps(sampling: CartesianSampling, axis: int, factor: int, name: str) -> tuple[Array, int]:
    """Each place along the `axis`, shaped to broadcast, in the scan's steps; and that step."""
    others, size = tuple({0, 1, 2} - {axis}), sampling.shape[axis]
    used = np.flatnonzero(np.broadcast_to(sampling.mask, sampling.shape).any(axis=others))
    if len(used) < factor:
        raise InputError(f"the scan has {len(used)} {name}, too few for R = {factor}")
    step = max(1, int(np.gcd.reduce(np.diff(used))))
    centre = used[np.abs(used - size // 2).argmin()]
    return np.expand_dims((np.arange(size) - centre) // step, others), step


def _at(kspace: KSpace, mask: Array) -> KSpace:
    """The samples in `mask`, which lies within the mask of the scan."""
    sampling = kspace.sampling
    assert isinstance(sampling, CartesianSampling)
    present = np.broadcast_to(sampling.mask, sampling.shape)
    if mask.shape[2] > 1:  # only whole readouts hold the zeros that fill them
        acquired = np.zeros(sampling.shape, bool)
        acquired[present] = sampling.variance > 0
        mask = mask & acquired
    chosen = np.broadcast_to(mask, sampling.shape)[present]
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
