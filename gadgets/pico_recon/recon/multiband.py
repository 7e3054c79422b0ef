"""A frame of simultaneous slices gets its CAIPI shift, before any method sees it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import SPACE, Array, resize, summed_power
from ..base.compute import HOST, Compute, select
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..base.numerics import own_numerics
from ..base.threads import single_threaded
from ..calibration.coils import given_coils
from ..calibration.combination import tapered, walsh_maps
from ..calibration.single_band import single_band_blocks
from ..calibration.slice_blips import blip_correction
from ..calibration.slice_shift import (
    FoldedVoxels,
    Shift,
    as_fraction,
    possible_shifts,
    regular_lines,
    shift_between,
    steps_near,
)
from ..encoding.frame import Frame
from ..encoding.interface import KSpace
from ..encoding.slices import caipi, on_a_plane
from ..settings import MULTIBAND_METHODS, Settings
from .cache import Cache, Entry

# Twice what these rough coil maps leave of a real head.
_UNEXPLAINED = 0.18
# Of the signal: as much as EPI's own ghost. Rounding a shift to whole voxels can feign less.
_LEAST_GHOST = 0.02
_FAINT = 0.03  # of the calibration's peak; coil maps below it are noise, which would fit any shift


@dataclass(frozen=True)
class _Found:
    shift: Shift
    is_in_calibration: bool = False
    warnings: Notices = ()
    blips: Array | None = None  # (line,): the factors that remove their phase
    nbytes: int = 0


@dataclass(frozen=True)
class _Search:
    fitting: list[Shift]  # the best first
    unexplained: float  # by the best
    blips: Array | None = None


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
    kspace = frame.kspace if found.blips is None else _turned(frame.kspace, found.blips)
    return dataclasses.replace(
        frame, kspace=kspace, basis=caipi(sampling, shifts), slices=slices, warnings=warnings
    )


@single_threaded()
@own_numerics()
def holds_several_slices(frame: Frame, own: int) -> bool:
    """Whether the `frame` needs all its slices, and not only that with the counter `own`."""
    frame = frame.whitened()
    maps, _ = _rough_maps(frame, None, select("cpu"))
    index = next((n for n, one in enumerate(frame.slices) if one.slice == own), 0)
    alone = FoldedVoxels(frame.kspace, frame.variance).unexplained(maps[:, [index]], [0.0])
    return alone > _UNEXPLAINED and _search(frame, maps, [], False).unexplained < alone / 2


def _turned(kspace: KSpace, factors: Array) -> KSpace:
    """Each line by its factor, of modulus 1, which leaves the noise as it is."""
    sampling = on_a_plane(kspace.sampling)
    _, lines, _ = np.nonzero(np.broadcast_to(sampling.mask, sampling.shape))
    return dataclasses.replace(kspace, data=kspace.data * torch.from_numpy(factors[lines]))


def _moved_back(one: Frame, shift: float) -> Frame:
    view = one.calibration_view
    z, y, x = view.shift
    view = dataclasses.replace(view, shift=(z, y + shift * view.zoom[1], x))
    return dataclasses.replace(one, calibration_view=view)


def _search(frame: Frame, maps: Tensor, steps: list[float], is_chosen: bool) -> _Search:
    """Among the `steps` and the usual ones. The blips' phase is removed only where that helps."""
    folded, count = FoldedVoxels(frame.kspace, frame.variance), len(frame.slices)
    candidates = possible_shifts(steps, folded.spacing, count)

    def among_them(voxels: FoldedVoxels, blips: Array | None) -> _Search:
        fitting = voxels.best(maps, candidates)
        return _Search(fitting, voxels.unexplained(maps, fitting[0].of_slices(count)), blips)

    plain = among_them(folded, None)
    if plain.unexplained < _LEAST_GHOST:
        return plain
    tried = steps if is_chosen else [one.step for one in candidates if not one.still]
    blips = blip_correction(folded, maps, plain.fitting[0], tried)
    if blips is None:
        return plain
    corrected = among_them(FoldedVoxels(_turned(frame.kspace, blips), frame.variance), blips)
    has_ghost = plain.unexplained > math.hypot(corrected.unexplained, _LEAST_GHOST)
    return corrected if has_ghost and corrected.unexplained < _UNEXPLAINED else plain


def _find(frame: Frame, given: Array | None, chosen: float | None, compute: Compute) -> _Found:
    maps, images = _rough_maps(frame, given, compute)
    spacing, _ = regular_lines(on_a_plane(frame.kspace.sampling))
    stated = steps_near(frame.stated_shifts, spacing)
    steps = stated if chosen is None else [as_fraction(chosen)]
    search = _search(frame, maps, steps, chosen is not None)
    fitting, unexplained = search.fitting, search.unexplained
    is_like_calibration = images is not None and (fitting[0].step * spacing).is_integer()
    doubt = ""
    if unexplained > _UNEXPLAINED:
        doubt = (
            f"no CAIPI shift explains the data: the best, {fitting[0].step:.3g}, leaves "
            f"{unexplained:.0%} of the signal; check multiband.factor, and for motion since the "
            "calibration"
        )
    if chosen is not None:
        shift = Shift(steps[0])
        # The setting does not say which slice is at rest. Only a fit that explains the data does.
        if shift not in fitting and not doubt:
            shift = next((one for one in fitting if one.step == shift.step), shift)
        is_like_calibration &= shift not in fitting
        if not (doubt or is_like_calibration or shift in fitting):
            doubt = f"the data do not fit multiband.shift={chosen:.3g}, but {_name(fitting[0])}"
        return _Found(shift, is_like_calibration, _warnings(doubt), search.blips)
    likely = [one for one in fitting if one.step in stated] or fitting
    if len(likely) > 1 and not doubt:
        doubt = (
            f"the data fit {_name(likely[0])}, which is used, as well as {_name(likely[1])}; set "
            "multiband.shift"
        )
    if images is None or not is_like_calibration:
        return _Found(likely[0], False, _warnings(doubt), search.blips)
    shift = shift_between(images, stated, spacing)
    if shift.step and not stated and not doubt:
        doubt = (
            f"the calibration holds the CAIPI shift too, and only the slices' outlines show "
            f"{_name(shift)}; check their positions, or set multiband.shift"
        )
    return _Found(shift, True, _warnings(doubt), search.blips)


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
