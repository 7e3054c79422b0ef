"""A Pulseq sequence that has not been run, simulated on this scan's coils, object and noise.

    variance of a sample = that of the scan's × the scan's seconds for a sample / the sample's own

The object keeps the scan's contrast, voxels and slice thickness.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from ...base.arrays import Array, Shape, centred_range, resize
from ...base.errors import InputError
from ...base.notices import Code, Notice, Notices
from ...encoding.frame import Frame, cartesian_kspace, check_size
from ...encoding.interface import KSpace, Sampling
from ...encoding.noncartesian import NonCartesianSampling
from ...encoding.synthetic import noise_free, with_noise
from ...formats.pulseq.sampling import PlannedSampling, first_sampling
from ...formats.pulseq.sequence import Sequence
from ...formats.pulseq.space import SampledSpace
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
        space = planned.plan.spaces[0]
        if grid[0] > 1 and space.image.matrix[0] == 1:
            raise InputError("the sequence is 2D, and the scan is a volume")
        variance = scan.kspace.sampling.variance
        seconds = full.adc_seconds / float(np.sum(1 / variance[variance > 0], dtype=np.float64))
        kspace = _acquired(_empty_kspace(planned, seconds, grid), full, self.seed)
        warnings = _assumptions(self.name, space, full)
        # Without sample times, a field map serves only to give the scan's own coil maps.
        return dataclasses.replace(full.with_kspace(kspace), warnings=warnings)

    def duration(self, full: FullScan) -> float:
        """Seconds for one repetition, with all its slices, echoes and averages."""
        entries = self._planned(full).plan.entries
        return self.sequence.duration / len({e.key.repetition for e in entries if e.is_imaging})

    def _planned(self, full: FullScan) -> PlannedSampling:
        grid = full.frame.kspace.sampling.shape
        return first_sampling(self.sequence, tuple(_voxel(full) * grid), grid)


def without_shrinkage(full: FullScan, reconstruct: Callable[[Frame], Array]) -> Array:
    """The object whose scan gives the reference x. With x itself, λ would lower the SNR twice.

    The scan of x gives y, and the object is x + (x − y) · ‖x‖² / Re⟨x, y⟩. That is exact if λ
    shrinks all alike, and else right to first order.
    """
    image, kspace = full.reference.image, full.frame.kspace
    if not full.reference.lambda_:
        return image
    again = dataclasses.replace(kspace, data=_signal(full, kspace.sampling, image), times=None)
    shrunk = reconstruct(full.with_kspace(again))
    x, y = (one[full.object].astype(np.complex128) for one in (image, shrunk))
    return np.asarray(image + (image - shrunk) * float(np.vdot(x, x).real / np.vdot(x, y).real))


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
    scan, sampling = full.frame, empty.sampling
    check_size(sampling.shape, len(scan.kspace.data), sampling.acceleration is not None)
    signal = _signal(full, sampling, full.unshrunk())
    return KSpace(with_noise(signal, scan.noise, scan.variance * sampling.variance, seed), sampling)


def _signal(full: FullScan, sampling: Sampling, image: Array) -> torch.Tensor:
    """(channel, sample), without noise, and 0 where a readout is zero-filled."""
    coils = full.reference.coils
    assert coils is not None
    if coils.maps.ndim > 4:
        raise InputError("a sequence is simulated with one set of coil maps")
    maps = torch.from_numpy(coils.for_channels(full.frame.noise, sampling.shape))
    return noise_free(sampling, maps * resize(torch.from_numpy(image), sampling.shape))


def _assumptions(name: str, space: SampledSpace, full: FullScan) -> Notices:
    text = (
        f"{name} is predicted with the scan's own signal: its contrast, relaxation, "
        "slice thickness and off-resonance are not modelled"
    )
    is_volume, of_scan = full.frame.kspace.sampling.shape[0] > 1, _voxel(full)
    axes = slice(0 if is_volume else 1, None)
    voxel = np.divide(space.image.fov, space.image.matrix)
    if (voxel < (1 - _SAME_VOXEL) * of_scan)[axes].any():
        text += "; its voxels are smaller than the scan's, so its true SNR will be lower"
    widths = _centred_widths(full.object) * of_scan
    if (widths > (1 + _SAME_VOXEL) * np.array(space.encoded.fov))[axes].any():
        text += (
            "; the object exceeds its field of view, so its own image will fold or be cut, "
            "whereas these maps are for unfolding it in the scan's view"
        )
    if not is_volume and space.image.matrix[0] > 1:
        text += "; its partitions count as averages of this slice, so g lacks any folding along z"
    return (Notice(Code.CONTRAST_NOT_MODELLED, text),)


def _centred_widths(inside: Array) -> Array:
    """(z, y, x), in voxels: of the smallest view about the centre that holds the object."""
    places = (centred_range(n)[at] for n, at in zip(inside.shape, np.nonzero(inside), strict=True))
    return np.array([2 * np.abs(one).max(initial=0) for one in places])
