"""What each ADC of a sequence is: its image, its place in k-space and its flags.

Lines on a grid are Cartesian, and EPI if they run both ways within an image or lie on the ramps of
one trapezoid. Anything else is a trajectory, also an echo train in one ADC.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import InputError
from ...scan.readout import (
    AUXILIARY,
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    LAST_IN_SLICE,
    NAVIGATOR,
    NOISE,
    PHASE_CORRECTION,
    REVERSED,
    Counters,
    FrameKey,
)
from .loops import Place, loops_of, shot_of, slices_of
from .sequence import Adc, Sequence
from .space import Fov, SampledSpace, as_epi, space_of

_LEAST_ENCODING = 0.4  # cycles over the view; less does not tell two halves of it apart
_THINNEST = 1e-5  # m
_PLACES_IN_A_STEP = 10  # trajectories within a tenth of 1 / FOV of each other are the same


@dataclass(frozen=True)
class Entry:
    adc: Adc  # with k and the slice's offset along the image's axes
    flags: int
    counters: Counters
    phase: float = 0.0  # radians that its samples are to be turned by

    @property
    def is_in_a_frame(self) -> bool:
        return not self.flags & (NOISE | AUXILIARY)

    @property
    def is_imaging(self) -> bool:
        return not self.flags & (NOISE | AUXILIARY | CALIBRATION)

    @property
    def key(self) -> FrameKey:
        return FrameKey.of(self.counters)


@dataclass(frozen=True)
class Plan:
    entries: tuple[Entry, ...]  # one for each ADC of the sequence
    spaces: tuple[SampledSpace, ...]  # a second is that of a calibration scan with other readouts
    axes: tuple[int, ...]  # the sequence's axis that is the image's x, y and z

    @property
    def first_image(self) -> list[Entry]:
        """With its embedded calibration lines."""
        key = next(entry.key for entry in self.entries if entry.is_imaging)
        own = [entry for entry in self.entries if entry.is_in_a_frame and entry.key == key]
        return [entry for entry in own if entry.is_imaging or not self.calibrates_apart]

    @property
    def calibrates_apart(self) -> bool:
        """Whether the calibration lines are a scan of their own, which repeats imaging lines."""
        lines: dict[bool, set[tuple[int, int]]] = {True: set(), False: set()}
        for entry in self.entries:
            if entry.is_in_a_frame:
                lines[entry.is_imaging].add((entry.counters.step_2, entry.counters.step_1))
        return len(self.spaces) > 1 or bool(lines[True] & lines[False])


def plan_of(sequence: Sequence, fov: Fov | None = None) -> Plan:
    """`fov` (x, y, z), in m, serves if the sequence defines none."""
    fov = sequence.fov or fov
    if fov is None or not (fov[0] and fov[1]):
        raise InputError("it does not define FOV, and the scan's header has no field of view")
    roles = [_role(adc, fov) for adc in sequence.adcs]
    imaging = [adc for adc, role in zip(sequence.adcs, roles, strict=True) if _makes_image(role)]
    axes, is_volume = _axes(imaging, fov)
    fov = tuple(fov[axis] for axis in axes)
    flags = {_turned(adc, axes): role for adc, role in zip(sequence.adcs, roles, strict=True)}
    if not is_volume:
        fov = (*fov[:2], _thickness(sequence, [a for a in flags if not is_noise(a)], fov[2]))
    groups, spaces = _spaces(flags, fov, is_volume)
    if sequence.fov is None:  # the header's may be stale, so it crops only readout oversampling
        spaces = [
            replace(s, fov=(max(fov[0], s.axes[1].fov), s.axes[1].fov, s.axes[2].fov))
            for s in spaces
        ]
    slices = slices_of([adc for adc, role in flags.items() if not role & NOISE and adc.shot])

    counters: dict[Adc, Counters] = {}
    for number, (group, space) in enumerate(zip(groups, spaces, strict=True)):
        own = _counters(group, flags, space, slices)
        counters |= {adc: one._replace(encoding=number) for adc, one in own.items()}
        if space.has_lines and not space.epi and _runs_both_ways(own):
            spaces[number] = as_epi(space, list(own)) or space

    entries = []
    for adc, role in flags.items():
        if adc in counters:
            role |= _direction(adc) if spaces[counters[adc].encoding].has_lines else 0
        elif not role & NOISE:
            role = _navigator_flags(adc, spaces[0], next(iter(counters)))
        entries.append(Entry(adc, role, counters.get(adc, Counters(slice=slices.get(adc, 0)))))
    return Plan(_with_last_flags(_following_the_pulses(entries)), tuple(spaces), axes)


def is_noise(adc: Adc) -> bool:
    return bool(adc.labels.get("NOISE")) or adc.shot is None or not adc.shot.flip_angle


def _role(adc: Adc, fov: Fov) -> int:
    """The flags that the labels give an ADC, or the lack of a pulse or of a gradient."""
    if is_noise(adc):
        return NOISE
    if adc.labels.get("NAV") or np.ptp(adc.k, axis=0).max() * max(fov) < _LEAST_ENCODING:
        return NAVIGATOR
    if adc.labels.get("REF"):
        return CALIBRATION_AND_IMAGING if adc.labels.get("IMA") else CALIBRATION
    return 0


def _makes_image(role: int) -> bool:
    return role in (0, CALIBRATION_AND_IMAGING)


def _axes(adcs: list[Adc], fov: Fov) -> tuple[tuple[int, ...], bool]:
    """The order that has lines along x and a slice across z, and whether z is encoded."""
    if not adcs:
        raise InputError("none of its ADCs follows an excitation and runs under a gradient")
    lowest = np.array([adc.k.min(axis=0) for adc in adcs])
    highest = np.array([adc.k.max(axis=0) for adc in adcs])
    views = np.array([view or max(fov) for view in fov])
    is_encoded = (highest.max(axis=0) - lowest.min(axis=0)) * views > _LEAST_ENCODING
    if is_encoded.sum() < 2:
        raise InputError("it encodes a single line of k-space, and so no image")
    is_read = (highest - lowest).max(axis=0) * views > _LEAST_ENCODING
    order = sorted(range(3), key=lambda axis: (not is_encoded[axis], not is_read[axis]))
    return tuple(order), bool(is_encoded.all())


def _turned(adc: Adc, axes: tuple[int, ...]) -> Adc:
    if axes == (0, 1, 2):
        return adc
    shot = adc.shot and replace(adc.shot, offset=tuple(adc.shot.offset[n] for n in axes))
    return replace(adc, k=adc.k[:, axes], shot=shot)


def _thickness(sequence: Sequence, adcs: list[Adc], depth: float) -> float:
    """Of a slice, in m. The `depth` of the field of view may be that of one, or of their stack."""
    stated = sequence.definitions.get("SliceThickness")
    if isinstance(stated, float) and 0 < stated <= depth:
        return stated
    between_centres = float(np.ptp([shot_of(adc).offset[2] for adc in adcs]))
    return depth - between_centres if depth > between_centres + _THINNEST else depth


def _spaces(
    flags: dict[Adc, int], fov: Fov, is_volume: bool
) -> tuple[list[list[Adc]], list[SampledSpace]]:
    """The ADCs of each encoding space, and those spaces."""
    used = [adc for adc, role in flags.items() if not role & (NOISE | NAVIGATOR)]
    together = space_of(used, fov, is_volume)
    apart = [[adc for adc in used if _makes_image(flags[adc]) == which] for which in (True, False)]
    if apart[1] and not together.has_lines:
        return apart, [space_of(group, fov, is_volume) for group in apart]
    return [used], [together]


def _counters(
    adcs: list[Adc], flags: dict[Adc, int], space: SampledSpace, slices: dict[Adc, int]
) -> dict[Adc, Counters]:
    """Of those that are no navigators. Along a trajectory, the line counter counts the paths."""
    _, y, z = space.axes
    are_echoes = not space.has_lines and all(_passes_the_centre(adc, space) for adc in adcs)
    loops: dict[Adc, Counters] = {}
    for is_image in (True, False):  # a calibration line is no repeat of an imaging line
        if own := [adc for adc in adcs if _makes_image(flags[adc]) == is_image]:
            loops |= loops_of({adc: _place(adc, space) for adc in own}, slices, are_echoes)
    counters, paths = {}, Counter[Counters]()
    for adc in filter(loops.__contains__, adcs):
        _, ky, kz = adc.k[len(adc.k) // 2]
        one = loops[adc]._replace(step_2=z.step_of(kz))
        counters[adc] = one._replace(step_1=y.step_of(ky) if space.has_lines else paths[one])
        paths[one] += 1
    return counters


def _place(adc: Adc, space: SampledSpace) -> Place:
    _, y, z = space.axes
    middle = adc.k[len(adc.k) // 2]
    if space.has_lines:
        return y.step_of(middle[1]), z.step_of(middle[2])
    cycles = np.array([adc.k[0], middle, adc.k[-1]]) * [axis.fov for axis in space.axes]
    return tuple(np.rint(cycles.ravel() * _PLACES_IN_A_STEP).astype(int).tolist())


def _passes_the_centre(adc: Adc, space: SampledSpace) -> bool:
    """In the plane, to within one step of 1 / FOV."""
    return bool(np.linalg.norm(adc.k[:, :2] * space.fov[:2], axis=1).min() < 1)


def _direction(adc: Adc) -> int:
    return REVERSED if adc.k[-1, 0] < adc.k[0, 0] else 0


def _runs_both_ways(counters: dict[Adc, Counters]) -> bool:
    """Within one image, as EPI does, and bipolar echoes do not."""
    kinds = {(FrameKey.of(one), _direction(adc)) for adc, one in counters.items()}
    return len(kinds) > len({key for key, _ in kinds})


def _navigator_flags(adc: Adc, space: SampledSpace, line: Adc) -> int:
    """A navigator that is read like the lines of EPI corrects their phase."""
    if space.epi and _passes_the_centre(adc, space) and as_epi(space, [line, adc]):
        return PHASE_CORRECTION | _direction(adc)
    return NAVIGATOR


def _following_the_pulses(entries: list[Entry]) -> list[Entry]:
    """Undo the phases of RF spoiling or cycling, if the receiver has stayed at one phase."""
    adcs = [entry.adc for entry in entries if entry.is_in_a_frame]
    phases: dict[FrameKey, set[float]] = {}
    for entry in filter(lambda entry: entry.is_in_a_frame, entries):
        phases.setdefault(entry.key, set()).add(shot_of(entry.adc).phase)
    is_left_to_us = len({adc.phase for adc in adcs}) == 1 < max(map(len, phases.values()))
    if not is_left_to_us or any(adc.refocusings for adc in adcs):
        return entries
    return [replace(e, phase=-e.adc.shot.phase) if e.adc.shot else e for e in entries]


def _with_last_flags(entries: list[Entry]) -> tuple[Entry, ...]:
    """They let a frame of a stream leave as soon as it is whole."""
    for place in {e.key: n for n, e in enumerate(entries) if e.is_in_a_frame}.values():
        entries[place] = replace(entries[place], flags=entries[place].flags | LAST_IN_SLICE)
    return tuple(entries)
