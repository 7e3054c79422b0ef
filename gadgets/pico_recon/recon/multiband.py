"""A frame of simultaneous slices gets its CAIPI shift, before any method sees it."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import SPACE, Array, resize, summed_power
from ..base.compute import HOST, Compute
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..calibration.coils import given_coils
from ..calibration.combination import tapered, walsh_maps
from ..calibration.single_band import single_band_blocks
from ..calibration.slice_shift import (
    FoldedVoxels,
    Shift,
    as_fraction,
    possible_shifts,
    shift_between,
    steps_near,
)
from ..encoding.frame import Frame
from ..encoding.slices import caipi, on_a_plane
from ..settings import MULTIBAND_METHODS, Settings
from .cache import Cache, Entry

# Twice what these rough coil maps leave of a real head.
_UNEXPLAINED = 0.18
_FAINT = 0.03  # of the calibration's peak; coil maps below it are noise, which would fit any shift


@dataclass(frozen=True)
class _Found:
    shift: Shift
    is_in_calibration: bool = False
    warnings: Notices = ()
    nbytes: int = 0


def check_multiband(settings: Settings) -> None:
    if settings.recon.method not in MULTIBAND_METHODS:
        raise InputError(
            "simultaneous slices are separated by sense, grappa, tv and wavelet, and not by "
            f"{settings.recon.method}"
        )
    if settings.coils.sets > 1:
        raise InputError("simultaneous slices take one set of coil maps each, and not coils.sets=2")


def with_shift(
    frame: Frame, given: Array | None, settings: Settings, cache: Cache, compute: Compute
) -> Frame:
    """The whitened `frame` with its basis. Later frames of its slices keep the shift."""
    sampling = on_a_plane(frame.kspace.sampling)
    if len(frame.kspace.data) < 2:
        raise InputError("one coil cannot separate simultaneous slices")
    series, version = frame.calibration_id
    slot, key = (series, "shift", frame.slice), (version, sampling.shape, settings.multiband)
    entry = cache.take(slot, key)
    if entry is None:
        pacing.show("the slices' shift")
        host = dataclasses.replace(compute, device=HOST)
        entry = Entry(key, _find(frame, given, settings.multiband.shift, host))
    cache.put(slot, entry, compute.memory)
    found: _Found = entry.calibration
    shifts, slices = found.shift.of_slices(len(frame.slices)), frame.slices
    if found.is_in_calibration:
        slices = tuple(map(_moved_back, slices, shifts))
    warnings = (*frame.warnings, *found.warnings)
    return dataclasses.replace(
        frame, basis=caipi(sampling, shifts), slices=slices, warnings=warnings
    )


def _moved_back(one: Frame, shift: float) -> Frame:
    view = one.calibration_view
    z, y, x = view.shift
    view = dataclasses.replace(view, shift=(z, y + shift * view.zoom[1], x))
    return dataclasses.replace(one, calibration_view=view)


def _find(frame: Frame, given: Array | None, chosen: float | None, compute: Compute) -> _Found:
    folded, count = FoldedVoxels(frame.kspace, frame.variance), len(frame.slices)
    maps, images = _rough_maps(frame, given, compute)
    stated = steps_near(frame.stated_shifts, folded.spacing)
    steps = stated if chosen is None else [as_fraction(chosen)]
    fitting = folded.best(maps, possible_shifts(steps, folded.spacing, count))
    unexplained = folded.unexplained(maps, fitting[0].of_slices(count))
    is_like_calibration = images is not None and (fitting[0].step * folded.spacing).is_integer()
    doubt = ""
    if unexplained > _UNEXPLAINED:
        doubt = (
            f"no CAIPI shift explains the data: the best, {fitting[0].step:.3g}, leaves "
            f"{unexplained:.0%} of the signal; check multiband.factor, and for motion since the "
            "calibration"
        )
    if chosen is not None:
        shift = Shift(steps[0])
        is_like_calibration &= shift not in fitting
        if not (doubt or is_like_calibration or shift in fitting):
            doubt = f"the data do not fit multiband.shift={chosen:.3g}, but {_name(fitting[0])}"
        return _Found(shift, is_like_calibration, _warnings(doubt))
    likely = [one for one in fitting if one.step in stated] or fitting
    if len(likely) > 1 and not doubt:
        doubt = (
            f"the data fit {_name(likely[0])}, which is used, as well as {_name(likely[1])}; set "
            "multiband.shift"
        )
    if images is None or not is_like_calibration:
        return _Found(likely[0], False, _warnings(doubt))
    shift = shift_between(images, stated, folded.spacing)
    if shift.step and not stated and not doubt:
        doubt = (
            f"the calibration holds the CAIPI shift too, and only the slices' outlines show "
            f"{_name(shift)}; check their positions, or set multiband.shift"
        )
    return _Found(shift, True, _warnings(doubt))


def _name(shift: Shift) -> str:
    about = f" about slice {shift.still} of the group" if shift.still else ""
    return f"a shift of {shift.step:.3g}{about}"


def _warnings(doubt: str) -> Notices:
    return (Notice(Code.SHIFT_UNCERTAIN, doubt),) if doubt else ()


def _rough_maps(frame: Frame, given: Array | None, compute: Compute) -> tuple[Tensor, Array | None]:
    """(coil, slice, z, y, x), and the calibration's magnitudes (slice, y, x)."""
    if given is not None:
        return given_coils(given, frame, None).maps, None
    shape, (blocks, _) = frame.kspace.sampling.shape, single_band_blocks(frame, None)
    peak = max(float(block.abs().max()) for block in blocks)
    spectra = (resize(tapered(block / peak), shape) for block in blocks)
    magnitudes = [summed_power(torch.fft.ifftn(one, dim=SPACE)).sqrt() for one in spectra]
    images = torch.fft.fftshift(torch.stack(magnitudes), SPACE)
    maps = torch.stack([walsh_maps(block, shape, compute) for block in blocks], 1)
    return maps * (images > _FAINT * images.max()), np.asarray(images[:, 0])
