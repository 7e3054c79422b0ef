"""A frame as the numerical code takes it: k-space b, its sampling, noise and calibration data."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..base import limits
from ..base.arrays import Array, Shape
from ..base.errors import InputError
from ..base.memory import host_memory
from ..base.notices import Notices
from .basis import Basis
from .cartesian import CartesianSampling
from .coverage import Limits
from .interface import KSpace
from .noise import WHITE_VARIANCE, Whitening
from .outline import lines_with_gaps, spans
from .view import View

# Empirical: more exact zeros than this share were not acquired, even in quantised data.
_CHANCE_ZEROS = 0.05
_LARGEST_FREQUENCY = np.finfo(np.float32).max
_WORK_IMAGES = 16  # a rough count of the complex64 images that a solve holds
# For a message that gives the shape of a user's array.
AXIS_ORDER = "with x, the readout, last; a NIfTI, BART or MATLAB file has these axes in reverse"


@dataclass(frozen=True, eq=False)
class Frame:
    """K-space on a grid with the image's voxel size and the encoded field of view.

    It has the file's channels until it is `whitened`, which it is for every reconstruction.
    """

    kspace: KSpace
    image_shape: Shape  # (z, y, x), the centre of the grid
    noise: Whitening  # of the file's channels
    relative_variance: float = 1.0  # the noise variance, over that which `noise` was made for
    calibration: KSpace | None = None  # None: calibrate from the centre of `kspace`
    calibration_view: View = field(default_factory=View)
    # Frames with equal (series, version) may share coil maps; a new version replaces the old.
    calibration_id: tuple[Hashable, int] = (None, 0)
    slice: int = 0  # chooses among the user's coil maps
    field_map: Array | None = None  # (z, y, x) in Hz on the grid, for k-space that has times
    coil_maps: Array | None = None  # (channel, z, y, x): its part of user's maps that have a place
    labels: Array | None = None  # int64 in `image_shape`: the regions, and 0 outside them
    basis: Basis | None = None  # with one, `kspace` holds the samples of several outputs
    # Simultaneous slices, each with its own calibration, coil maps, labels and warnings, and with
    # the samples of them all. Their `basis` is None until the CAIPI shift has been found.
    slices: tuple["Frame", ...] = ()
    stated_shifts: tuple[float, ...] = ()  # what the header may mean, in fields of view
    warnings: Notices = ()
    is_whitened: bool = False

    @property
    def variance(self) -> float:
        """σ² of a whitened complex sample whose variance in its sampling is 1."""
        return WHITE_VARIANCE * self.relative_variance

    @property
    def whitening(self) -> Tensor:
        """(coil, channel), which the user's coil maps need too."""
        return torch.from_numpy(self.noise.matrix.astype(np.complex64))

    @property
    def is_subspace(self) -> bool:
        return self.basis is not None and not self.slices

    def each_slice(self) -> list["Frame"]:
        """Whitened, for its calibration. The basis says that its samples are not its alone."""
        return [replace(one, basis=self.basis).whitened() for one in self.slices]

    def whitened(self) -> "Frame":
        """With noise that is white across the coils."""
        if self.is_whitened:
            return self
        of_noise, channels = self.noise.matrix.shape[1], len(self.kspace.data)
        if of_noise != channels:
            raise InputError(f"the noise has {of_noise} channels, but the data have {channels}")

        def apply(kspace: KSpace) -> KSpace:
            return replace(kspace, data=self.whitening @ kspace.data)

        calibration = None if self.calibration is None else apply(self.calibration)
        return replace(self, kspace=apply(self.kspace), calibration=calibration, is_whitened=True)


def check_size(shape: Shape, channels: int, cartesian: bool) -> None:
    """Refuse a grid that is past the limits or cannot fit in memory."""
    limits.check("the number of channels", channels, limits.CHANNELS)
    limits.check("the matrix size", max(shape), limits.MATRIX)
    limits.check("the number of voxels", math.prod(shape), limits.VOXELS)
    # Coil maps and k-space, work images, and for a trajectory the NUFFT's oversampled grid.
    images = 2 * channels + _WORK_IMAGES
    if not cartesian:
        dimensions = len([n for n in shape if n > 1])
        images += 2 * 4**dimensions  # complex128, padded twofold and oversampled twofold
    needed, free = 8 * images * math.prod(shape), host_memory()
    if needed > free:
        raise InputError(
            f"a {'×'.join(map(str, shape[::-1]))} grid with {channels} channels needs about "
            f"{needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free"
        )


def check_samples(data: Array) -> None:
    if not np.isfinite(data).all():
        raise InputError("the data hold NaN or infinite samples")


def checked_field_map(values: Array, shape: Shape) -> Array:
    """The user's field map as float32, if it has that `shape`."""
    if values.dtype.kind not in "fiu":
        raise InputError(f"the field map must hold real numbers in Hz, not {values.dtype}")
    if values.shape != shape:
        raise InputError(f"the field map has shape {values.shape}; this scan needs {shape}")
    if not (np.abs(values) < _LARGEST_FREQUENCY).all():  # NaN fails this too
        raise InputError("the field map holds NaN or infinite values; set them to 0")
    return np.array(values, np.float32)


def checked_labels(values: Array) -> Array:
    """The user's labels of regions, as int64."""
    if values.dtype.kind not in "iub":
        raise InputError(f"the labels of regions must be integers, not {values.dtype}")
    labels = np.array(values, np.int64)
    names = np.unique(labels)
    if not names.any() or names[0] < 0:
        raise InputError("the labels must be 0 outside the regions, and above 0 in at least one")
    limits.check("the number of regions", int(np.count_nonzero(names)), limits.REGIONS)
    return labels


def without_chance_zeros(nonzero: Array, readouts: Iterable[Array]) -> Array:
    """(line, x): the acquired samples, given those at which some channel is not exactly zero.

    A sample is 0 by chance only in coarsely quantised data. More samples are then one step from 0,
    with a single real or imaginary part left. `readouts` (channel, sample) show how many.
    """
    box = nonzero.any(axis=1, keepdims=True) & spans(np.asarray(nonzero.any(axis=0)))
    if np.array_equal(box, nonzero):
        return nonzero
    parts = ((data.real != 0).sum(0) + (data.imag != 0).sum(0) for data in readouts)
    nearly_zero = sum(int(np.count_nonzero(count == 1)) for count in parts)
    for acquired in (box, spans(nonzero)):
        if (acquired & ~nonzero).sum() <= min(nearly_zero, _CHANCE_ZEROS * acquired.sum()):
            return acquired
    return nonzero


def cartesian_kspace(
    lines: Array,
    variance: Array,
    where: Array,
    limits: Limits = (None, None, None),
    times: Array | None = None,
) -> KSpace:
    """K-space from `lines` (coil, line, x), which lie at the True points of `where` (z, y).

    `variance` (line, x) is 0 where nothing was acquired. Such samples count as zero filling beyond
    the outline of the others, and as undersampling inside it. `times` broadcast to (line, x).
    """
    acquired = variance > 0
    if not lines_with_gaps(acquired, where).any():
        return kspace_of_whole_lines(lines, variance, where, limits, times)
    mask = np.zeros((*where.shape, lines.shape[2]), bool)
    mask[where] = acquired
    sampling = CartesianSampling(mask.shape, mask, variance[acquired], limits)
    data = torch.from_numpy(np.ascontiguousarray(lines[:, acquired]))
    when = None if times is None else np.broadcast_to(times, variance.shape)[acquired]
    return KSpace(data, sampling, when)


def kspace_of_whole_lines(
    lines: Array, variance: Array, where: Array, limits: Limits, times: Array | None
) -> KSpace:
    """As `cartesian_kspace`, for lines that have no gaps."""
    sampling = CartesianSampling((*where.shape, lines.shape[2]), where[..., None], variance, limits)
    when = None if times is None else np.broadcast_to(times, variance.shape).ravel()
    return KSpace(torch.from_numpy(np.ascontiguousarray(lines)).flatten(1), sampling, when)


def simultaneous(slices: list[Frame], stated_shifts: tuple[float, ...] = ()) -> Frame:
    """One frame for `slices` that all hold the same samples."""
    first, (series, _) = slices[0], slices[0].calibration_id
    version = hash(tuple(one.calibration_id[1] for one in slices))
    return Frame(
        first.kspace,
        first.image_shape,
        first.noise,
        first.relative_variance,
        calibration_id=(series, version),
        slice=first.slice,
        field_map=next((one.field_map for one in slices if one.field_map is not None), None),
        basis=first.basis,
        slices=tuple(slices),
        stated_shifts=stated_shifts,
    )
