"""From a frame and its noise to the coil model."""

import contextlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, resize, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..base.threads import started
from ..encoding.compression import principal_coils
from ..encoding.frame import AXIS_ORDER, Frame
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.view import View
from ..settings import CoilSettings
from .centre import Centre, calibration_centre
from .espirit import espirit
from .jsense import jsense
from .phase import PhaseReference, coil_signals
from .support import resolutions_of, widened_support
from .undistortion import undistorted

_COMPRESSION_SAMPLES = 200_000  # about this many samples of each coil decide the compression
_WEAKEST_MAP = 1e-7  # of the peak: about the resolution of float32; weaker maps are set to 0


@dataclass(frozen=True)
class Coils:
    """The model: compressed, whitened data = F · maps · image / unit, plus white noise.

    `maps` (coil, z, y, x) peak at 1, so that no scale of the input can overflow float32.
    """

    compression: Tensor | None  # (coil, whitened channel), on the host
    maps: Tensor
    unit: float = 1.0
    warnings: Notices = ()

    def compressed(self, data: Tensor) -> Tensor:
        return compressed(self.compression, data)

    def for_channels(self, noise: Whitening, image_shape: Shape) -> Array:
        """S (channel, z, y, x) in the file's data = F · S · image. Given back, it gives these."""
        inverse = np.linalg.pinv(noise.matrix) / self.unit
        if self.compression is not None:
            inverse = inverse @ self.compression.mH.numpy(force=True)
        matrix = torch.from_numpy(inverse.astype(np.complex64))
        maps: Tensor = torch.tensordot(matrix, resize(self.maps, image_shape), 1)
        return maps.numpy()


def compressed(compression: Tensor | None, data: Tensor) -> Tensor:
    return data if compression is None else compression @ data


def calibrate(
    frame: Frame,
    given: Array | None,
    settings: CoilSettings,
    phase: PhaseReference,
    compute: Compute,
) -> Coils:
    """Coil maps on the host, where they can wait for the noise maps and outlive a GPU's failure.

    `given` are the user's maps (channel, [z,] y, x), for the channels before whitening. Others
    take the `phase` of the frame's slice.
    """
    source = frame.calibration or frame.kspace
    compression = compression_of(source.data, settings.virtual)
    if given is not None:
        return _given(given, frame, compression)
    transform, size = compressed(compression, frame.whitening), settings.calibration_size
    centres = []
    if len(transform) == 1:
        shape = frame.kspace.sampling.shape
        maps = torch.ones((1, *shape), dtype=torch.complex64, device="cpu")
        warnings: Notices = ()
    else:
        centres = centres_of(frame, compression, size, compute)
        maps, warnings = _estimated(centres, frame, settings, compute)
        if frame.field_map is not None:
            maps = undistorted(maps, source, frame.field_map)
        maps = maps.cpu()
    if compression is not None:
        # Another frame has other virtual coils, so the phase rests on all the channels.
        with contextlib.suppress(InputError):  # one virtual coil needs no centre for its image
            centres = centres_of(frame, None, size, compute)
    if centres:
        phase.turn(maps, transform, coil_signals(centres, frame, compute))
    return Coils(compression, maps, warnings=warnings)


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
    if frame.calibration is not None and frame.kspace.sampling.acceleration == 1:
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
    return frame.coil_maps is not None or (is_2d and given.ndim == 4 and given.shape[1] > 1)


def shared_maps_warnings(given: Array | None, frame: Frame) -> Notices:
    if not frame.slice or given is None or is_by_slice(given, frame):
        return ()
    return (Notice(Code.COIL_MAPS_SHARED, "one set of given coil maps serves every slice"),)


def _given(given: Array, frame: Frame, compression: Tensor | None) -> Coils:
    transform = compressed(compression, frame.whitening)
    grid, channels = frame.kspace.sampling.shape, transform.shape[1]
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
        raise InputError(
            f"the coil maps have shape {given.shape}; this scan needs {wanted}, {AXIS_ORDER}"
        )
    peak = float(np.abs(given).max())
    if not 0 < peak < np.inf:
        raise InputError("the coil maps are all zero, or hold NaN or infinite values")
    gain = float(transform.abs().max())
    maps = torch.from_numpy((given / peak).astype(np.complex64, copy=False).reshape(shape))
    maps = torch.tensordot(transform / gain, maps, 1)
    strength = summed_power(maps).sqrt()
    is_covered = strength > _WEAKEST_MAP * strength.max()
    maps *= torch.where(is_covered, 1 / strength.max(), 0)
    return Coils(compression, resize(maps, grid), unit=1 / (peak * gain * float(strength.max())))
