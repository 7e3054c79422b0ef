"""From a frame and its noise to the coil model."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, resize, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices, distinct
from ..base.threads import started
from ..encoding.compression import principal_coils
from ..encoding.frame import AXIS_ORDER, Frame
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.view import View
from ..settings import CoilSettings
from .centre import Centre, calibration_centre
from .espirit import espirit, espirit_second_set
from .jsense import jsense
from .phase import PhaseReference, coil_signals
from .support import resolutions_of, widened_support
from .undistortion import undistorted

_COMPRESSION_SAMPLES = 200_000  # about this many samples of each coil decide the compression
_WEAKEST_MAP = 1e-7  # of the peak: about the resolution of float32; weaker maps are set to 0


@dataclass(frozen=True)
class Coils:
    """The model: compressed, whitened data = F · maps · image / unit, plus white noise.

    `maps` (coil, [set,] z, y, x) peak at 1, so that no scale of the input can overflow float32.
    """

    compression: Tensor | None  # (coil, whitened channel), on the host
    maps: Tensor
    unit: float = 1.0
    warnings: Notices = ()
    of_slices: bool = False  # the sets are those of simultaneous slices

    @property
    def sets(self) -> Tensor:
        """(coil, set, z, y, x), without a second set that is 0 everywhere."""
        if self.maps.ndim == 4:
            return self.maps[:, None]
        return self.maps if self.of_slices or self.maps[:, 1].any() else self.maps[:, :1]

    def of_output(self, number: int) -> "Coils":
        if not self.of_slices:
            return self
        return Coils(self.compression, self.maps[:, number], self.unit)

    def compressed(self, data: Tensor) -> Tensor:
        return compressed(self.compression, data)

    def for_channels(self, noise: Whitening, image_shape: Shape) -> Array:
        """S ([set,] channel, z, y, x) in the file's data = F · S · image, as a user gives it."""
        inverse = np.linalg.pinv(noise.matrix) / self.unit
        if self.compression is not None:
            inverse = inverse @ self.compression.mH.numpy(force=True)
        matrix = torch.from_numpy(inverse.astype(np.complex64))
        maps: Tensor = torch.tensordot(matrix, resize(self.maps, image_shape), 1)
        return maps.movedim(0, -4).numpy()


def compressed(compression: Tensor | None, data: Tensor) -> Tensor:
    return data if compression is None else compression @ data


def calibrate(
    frame: Frame,
    given: Array | None,
    settings: CoilSettings,
    phase_of: Callable[[Frame], PhaseReference],
    compute: Compute,
) -> Coils:
    """Coil maps on the host, where they can wait for the noise maps and outlive a GPU's failure.

    `given` are the user's maps (channel, [z,] y, x), for the channels before whitening, with a
    second set after the first along that axis. Others take the phase of the frame's slice.
    """
    compression = compression_for(frame, settings.virtual)
    if len(compressed(compression, frame.whitening)) < settings.sets:
        raise InputError("coils.sets=2 needs at least two coils")
    if given is not None:
        return given_coils(given, frame, compression, settings.sets)
    if not frame.slices:
        return _own_coils(frame, compression, settings, phase_of(frame), compute)
    each = [
        _own_coils(one, compression, settings, phase_of(one), compute) for one in frame.each_slice()
    ]
    warnings = distinct(warning for one in each for warning in one.warnings)
    return Coils(compression, torch.stack([one.maps for one in each], 1), 1.0, warnings, True)


def _own_coils(
    frame: Frame,
    compression: Tensor | None,
    settings: CoilSettings,
    phase: PhaseReference,
    compute: Compute,
) -> Coils:
    source = frame.calibration or frame.kspace
    transform, size = compressed(compression, frame.whitening), settings.calibration_size
    centres, second = [], None
    if len(transform) == 1:
        shape = frame.kspace.sampling.shape
        maps = torch.ones((1, *shape), dtype=torch.complex64, device="cpu")
        warnings: Notices = ()
    else:
        centres = centres_of(frame, compression, size, compute)
        maps, warnings = _estimated(centres, frame, settings, compute)
        if frame.field_map is not None:
            maps = undistorted(maps, source, frame.field_map)
        if settings.sets == 2:
            second = _second_set(maps, centres[0], settings, compute)
        maps = maps.cpu()
    if compression is not None:
        # Another frame has other virtual coils, so the phase rests on all the channels.
        with contextlib.suppress(InputError):  # one virtual coil needs no centre for its image
            centres = centres_of(frame, None, size, compute)
    if centres:
        phase.turn(maps, transform, coil_signals(centres, frame, compute))
    if second is not None:
        maps = torch.stack([maps, second.cpu()], 1)
    return Coils(compression, maps, warnings=warnings)


def shows_folding(frame: Frame, coils: Coils, settings: CoilSettings, compute: Compute) -> bool:
    """Whether ESPIRiT finds a second set beside the one that it gave as `coils`."""
    if len(coils.maps) == 1:
        return False
    centre = centres_of(frame, coils.compression, settings.calibration_size, compute)[0]
    return bool(_second_set(coils.maps.to(compute.device), centre, settings, compute).any())


def _second_set(first: Tensor, centre: Centre, settings: CoilSettings, compute: Compute) -> Tensor:
    block = centre.block.to(compute.device)
    return espirit_second_set(first, block, centre.variance, centre.zoom, settings, compute)


def compression_for(frame: Frame, virtual_coils: int | None) -> Tensor | None:
    """From the frame's calibration. That of simultaneous slices must serve them all."""
    if not virtual_coils:
        return None
    sources = [(one.calibration or one.kspace).data for one in frame.each_slice() or [frame]]
    return compression_of(sources[0] if len(sources) == 1 else torch.cat(sources, 1), virtual_coils)


def compression_of(data: Tensor, virtual_coils: int | None) -> Tensor | None:
    """The matrix (virtual coil, channel), or None if all the channels are kept."""
    if not virtual_coils or virtual_coils >= len(data):
        return None
    # An even stride could meet the same few places in every readout, whose length is usually even.
    stride = max(1, data.shape[1] // _COMPRESSION_SAMPLES)
    if stride % 2 == 0:
        stride += 1
    return principal_coils(data[:, ::stride], virtual_coils)


def centres_of(
    frame: Frame, compression: Tensor | None, size: int, compute: Compute
) -> list[Centre]:
    """The centre that gives the coil maps, on the image's axes, with blocks of at most `size`.

    A fully sampled frame adds its own, which may show what a calibration scan does not.
    """
    view = frame.calibration_view
    field_map = frame.field_map if view == View() else None

    def centre_of(kspace: KSpace) -> Centre:
        virtual = KSpace(compressed(compression, kspace.data), kspace.sampling, kspace.times)
        return calibration_centre(virtual, frame.variance, size, compute, field_map)

    centres = [centre_of(frame.calibration or frame.kspace).in_view(view)]
    is_full = frame.kspace.sampling.acceleration == 1 and frame.basis is None
    if frame.calibration is not None and is_full:
        with contextlib.suppress(InputError):  # it has too few lines
            centres.append(centre_of(frame.kspace))
    return centres


def _estimated(
    centres: list[Centre], frame: Frame, settings: CoilSettings, compute: Compute
) -> tuple[Tensor, Notices]:
    """Maps by ESPIRiT or JSENSE from the first of the `centres`."""
    shape, (centre, *others) = frame.kspace.sampling.shape, centres
    block = centre.block.to(compute.device)
    warnings = []
    if centre.undersampled:
        text = (
            "the centre of k-space is undersampled, so the coil maps may be poor; "
            "give coil maps with --coil-maps"
        )
        warnings.append(Notice(Code.CALIBRATION_UNDERSAMPLED, text))
    if settings.method == "jsense":
        return jsense(block, shape, centre.zoom, settings.kernel_size), tuple(warnings)
    # ESPIRiT begins with a step that keeps only one core busy.
    resolutions = started(lambda: resolutions_of(centre))
    maps, eigenvalue = espirit(block, centre.variance, shape, centre.zoom, settings, compute)
    support = eigenvalue > settings.crop
    if not resize(support, frame.image_shape).any():
        text = "the calibration data show no object, so the coil maps are arbitrary"
        warnings.append(Notice(Code.CALIBRATION_EMPTY, text))
        support = torch.ones_like(support)
    support = widened_support(maps, support, centre, resolutions())
    for other in others:
        support = widened_support(maps, support, other, resolutions_of(other))
    return maps.mul_(support), tuple(warnings)


def is_by_slice(given: Array, frame: Frame) -> bool:
    """For a 2D scan, the z axis of the user's maps counts slices, unless they have a place."""
    is_2d = frame.kspace.sampling.shape[0] == 1
    has_place = (frame.slices or [frame])[0].coil_maps is not None
    return has_place or (is_2d and given.ndim == 4 and given.shape[1] > 1)


def shared_maps_warnings(given: Array | None, frame: Frame) -> Notices:
    if not frame.slice or given is None or is_by_slice(given, frame):
        return ()
    return (Notice(Code.COIL_MAPS_SHARED, "one set of given coil maps serves every slice"),)


def given_coils(given: Array, frame: Frame, compression: Tensor | None, sets: int = 1) -> Coils:
    """The user's maps, whitened and compressed, on the frame's grid."""
    transform = compressed(compression, frame.whitening)
    if frame.slices and not all(is_by_slice(given, one) for one in frame.slices):
        raise InputError("simultaneous slices need coil maps for each, as (coil, slice, y, x)")
    parts = [_part_for(one, given, sets) for one in frame.slices or [frame]]
    given = np.concatenate(parts) if frame.slices else parts[0]
    peak = float(np.abs(given).max())
    if not 0 < peak < np.inf:
        raise InputError("the coil maps are all zero, or hold NaN or infinite values")
    gain = float(transform.abs().max())
    maps = torch.from_numpy((given / peak).astype(np.complex64, copy=False))
    maps = maps.unflatten(0, (-1, transform.shape[1])).transpose(0, 1)
    maps = torch.tensordot(transform / gain, maps, 1).squeeze(1)
    strength = summed_power(maps).sqrt()
    is_covered = strength > _WEAKEST_MAP * strength.max()
    maps *= torch.where(is_covered, 1 / strength.max(), 0)
    if sets > 1 and not maps[:, 0].any():
        raise InputError("the first set of coil maps is all zero")
    unit, grid = 1 / (peak * gain * float(strength.max())), frame.kspace.sampling.shape
    return Coils(compression, resize(maps, grid), unit, of_slices=bool(frame.slices))


def _part_for(frame: Frame, given: Array, sets: int) -> Array:
    """(set and channel, z, y, x), on the grid or in the image's shape."""
    grid, channels = frame.kspace.sampling.shape, sets * frame.whitening.shape[1]
    if sets > 1 and len(given) != channels:
        raise InputError(
            f"coils.sets=2 needs two sets of maps for {channels // sets} channels, as "
            "(set, coil, [z,] y, x) or in dimension 4 of a BART file"
        )
    if frame.coil_maps is not None:
        given = frame.coil_maps
    elif is_by_slice(given, frame):
        if frame.slice >= given.shape[1]:
            raise InputError(f"the coil maps, of shape {given.shape}, have no slice {frame.slice}")
        given = given[:, frame.slice]
    shape = (given.shape[0], 1, *given.shape[1:]) if given.ndim == 3 else given.shape
    if shape == (channels, *grid[:2], 2 * grid[2]):  # they were made with the readout oversampling
        start = grid[2] - grid[2] // 2
        given, shape = given[..., start : start + grid[2]], (channels, *grid)
    if shape not in ((channels, *frame.image_shape), (channels, *grid)):
        is_2d = frame.image_shape[0] == 1
        wanted = (channels, *(frame.image_shape[1:] if is_2d else frame.image_shape))
        found = given.shape
        if sets > 1:
            found, wanted = ((sets, one[0] // sets, *one[1:]) for one in (found, wanted))
        raise InputError(
            f"the coil maps have shape {found}; this scan needs {wanted}, {AXIS_ORDER}"
        )
    return given.reshape(shape)
