"""A Pulseq sequence that has not been run, simulated on this scan's coils, object and noise.

    variance of a sample = that of the scan's × the scan's seconds for a sample / the sample's own

The object keeps the scan's contrast, voxels and slice thickness.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch

from ...base.arrays import Array, Shape, resize
from ...base.errors import InputError
from ...base.notices import Code, Notice, Notices
from ...encoding.frame import Frame, cartesian_kspace, check_size
from ...encoding.interface import KSpace
from ...encoding.noncartesian import NonCartesianSampling
from ...formats.pulseq.sampling import PlannedSampling, first_sampling
from ...formats.pulseq.sequence import Sequence
from .patterns import FullScan

_SAME_VOXEL = 0.02  # sizes that differ by less change the SNR by less than a map's error


@dataclass(frozen=True, eq=False)
class FromSequence:
    """A `Pattern`: the sampling of the sequence's first image."""

    name: str
    sequence: Sequence
    seed: int
    factor = math.nan  # its R does not rest on the scan's

    def frame(self, full: FullScan) -> Frame:
        scan, grid = full.frame, full.frame.kspace.sampling.shape
        if not full.adc_seconds:
            raise InputError("the scan states no dwell time, so its noise cannot be scaled")
        planned = self._planned(full)
        space = planned.plan.spaces[0].image
        if grid[0] > 1 and space.matrix[0] == 1:
            raise InputError("the sequence is 2D, and the scan is a volume")
        variance = scan.kspace.sampling.variance
        seconds = full.adc_seconds / float(np.sum(1 / variance[variance > 0], dtype=np.float64))
        kspace = _acquired(_empty_kspace(planned, seconds, grid), full, self.seed)
        warnings = _assumptions(np.divide(space.fov, space.matrix), _voxel(full), grid[0] > 1)
        return dataclasses.replace(full.with_kspace(kspace), field_map=None, warnings=warnings)

    def duration(self, full: FullScan) -> float:
        """Seconds for one repetition, with all its slices, echoes and averages."""
        entries = self._planned(full).plan.entries
        return self.sequence.duration / len({e.key.repetition for e in entries if e.is_imaging})

    def _planned(self, full: FullScan) -> PlannedSampling:
        grid = full.frame.kspace.sampling.shape
        return first_sampling(self.sequence, tuple(_voxel(full) * grid), grid)


def _voxel(full: FullScan) -> Array:
    size: Array = np.divide(full.label.fov, full.frame.image_shape)
    return size


def _empty_kspace(planned: PlannedSampling, seconds: float, grid: Shape) -> KSpace:
    """`seconds` are spent on a sample whose variance is 1."""
    if not planned.seconds.any():
        raise InputError("the sequence has no samples within the scan's matrix")
    variance = np.zeros(planned.seconds.shape, np.float32)
    np.divide(seconds, planned.seconds, out=variance, where=planned.seconds > 0)
    if planned.trajectory is None:
        where = np.asarray(variance.any(axis=2))
        lines = variance[where]
        return cartesian_kspace(np.zeros((1, *lines.shape), np.complex64), lines, where)
    sampling = NonCartesianSampling(grid, planned.trajectory, variance=variance)
    return KSpace(torch.empty(0), sampling)


def _acquired(empty: KSpace, full: FullScan, seed: int) -> KSpace:
    """With noise, which a nonlinear method needs, and which the image error counts."""
    scan, sampling, coils = full.frame, empty.sampling, full.reference.coils
    assert coils is not None
    check_size(sampling.shape, len(scan.kspace.data), sampling.acceleration is not None)
    if coils.maps.ndim > 4:
        raise InputError("a sequence is simulated with one set of coil maps")
    maps = torch.from_numpy(coils.for_channels(scan.noise, sampling.shape))
    signal = sampling.forward(maps * resize(torch.from_numpy(full.reference.image), sampling.shape))
    parts = np.random.default_rng(seed).standard_normal(
        (2, len(scan.noise.matrix), signal.shape[1])
    )
    white = (parts[0] + 1j * parts[1]) * np.sqrt(scan.variance / 2 * sampling.variance)
    data = signal.numpy() * (sampling.variance > 0) + np.linalg.pinv(scan.noise.matrix) @ white
    return KSpace(torch.from_numpy(data.astype(np.complex64)), sampling)


def _assumptions(voxel: Array, of_scan: Array, is_volume: bool) -> Notices:
    """Both voxel sizes are (z, y, x) in mm."""
    text = (
        "this is a prediction with the scan's own signal: the sequence's contrast, relaxation, "
        "slice thickness and off-resonance are not modelled"
    )
    axes = slice(0 if is_volume else 1, None)
    if (voxel[axes] < (1 - _SAME_VOXEL) * of_scan[axes]).any():
        text += "; its voxels are smaller than the scan's, so its true SNR will be lower"
    return (Notice(Code.CONTRAST_NOT_MODELLED, text),)
