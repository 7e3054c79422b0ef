"""A `.seq` file to a plain record of its ADCs.

pypulseq reads the file. The gradients are integrated here, block by block: its own
`calculate_kspace` holds every raster step of a sequence at once, and takes each pulse of a
version 1.4 file for an excitation unless it is told to guess.
"""

import math
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...base import limits, pacing
from ...base.arrays import Array
from ...base.errors import InputError, describe
from ...base.text import printable
from .file import check_sizes, content_of, hash_of, signed_text
from .gradients import BlockGradients

# Before version 1.5 a file does not say what a pulse is for. Pulseq's own rule, with room for
# rounding: up to this flip angle it excites.
_LARGEST_EXCITATION = 90.5  # degrees
_LEAST_INVERSION = 150.0  # degrees; fat saturation stays below, at 90 to 110
_WARNING_FILTERS = threading.Lock()  # they belong to the whole process
_VIEWS = (0.002, 2.0)  # m: the least and the most that a scanner has
_FARTHEST = 1e7  # 1/m; imaging stays below 1e5, and a spoiler adds little to that
_LONGEST_MESSAGE = 200  # characters of pypulseq's, which may quote the file


@dataclass(frozen=True)
class Shot:
    """An excitation."""

    number: int  # from 0, with those that no ADC follows
    time: float  # s from the start of the sequence to the centre of the pulse
    flip_angle: float  # degrees
    offset: tuple[float, ...]  # m, (x, y, z): of its slice, from its frequency and its gradient
    inversion_time: float  # s since the latest inversion; 0 if there was none
    phase: float = 0.0  # radians


@dataclass(frozen=True, eq=False)
class Adc:
    k: Array  # float32 (sample, 3): (kx, ky, kz) in 1/m, along the sequence's own axes
    dwell: float  # s
    start: float  # s from the excitation to the middle of the first sample
    shot: Shot | None  # None before the first excitation
    labels: Mapping[str, int]  # Pulseq's counters and flags, such as LIN and NAV, once they are set
    refocusings: int = 0  # since the excitation
    spin_echo: float = 0.0  # s from the excitation to when they undo all off-resonance
    phase: float = 0.0  # radians, of the receiver

    @property
    def times(self) -> Array:
        """(sample,): s since the excitation."""
        return self.start + self.dwell * np.arange(len(self.k))


@dataclass(frozen=True)
class Sequence:
    adcs: tuple[Adc, ...]  # in the order in which they are played
    fov: tuple[float, ...] | None  # m, (x, y, z), if the file defines it
    duration: float  # s
    hash: str  # computed from the content
    definitions: Mapping[str, Any] = field(default_factory=dict)


def read_sequence(path: Path) -> Sequence:
    return sequence_of(content_of(path), path.name)


def sequence_of(content: bytes, name: str) -> Sequence:
    try:
        with np.errstate(all="ignore"):
            text = signed_text(content)
            check_sizes(text)
            parsed = _parsed(text)
            durations = np.array(list(parsed.block_durations.values()), float)
            if not (durations >= 0).all():
                raise ValueError("a block has a negative duration")
            limits.check("its duration in seconds", durations.sum(), limits.SEQUENCE_SECONDS)
            adcs = tuple(_adcs(parsed))
            if not adcs:
                raise InputError("it plays no ADC")
            fov = _fov(parsed.definitions)
    except InputError as error:
        raise InputError(f"the sequence {name} cannot be used: {error}") from None
    # pypulseq checks little, so a damaged file fails in any of these ways.
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        NameError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        cause = printable(describe(error))[:_LONGEST_MESSAGE]
        raise InputError(
            f"the sequence {name} is damaged, or uses what pypulseq cannot read ({cause})"
        ) from None
    return Sequence(adcs, fov, float(durations.sum()), hash_of(content), parsed.definitions)


def _parsed(text: str) -> Any:
    import pypulseq  # it takes a second, which other scans should not pay

    parsed = pypulseq.Sequence(use_block_cache=False)
    with tempfile.NamedTemporaryFile("w", suffix=".seq") as file:  # it reads only from a path
        file.write(text)
        file.flush()
        with _WARNING_FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of old versions and of missing definitions
            parsed.read(file.name, remove_duplicates=False)
    return parsed


def _fov(definitions: Mapping[str, Any]) -> tuple[float, ...] | None:
    fov = definitions.get("FOV")
    if not isinstance(fov, np.ndarray) or fov.shape != (3,):
        return None
    metres = np.abs(fov) / (1000 if fov.max() > _VIEWS[1] else 1)  # early files state mm
    is_usable = metres[:2].min() >= _VIEWS[0] and metres.max() <= _VIEWS[1]
    return tuple(metres.tolist()) if is_usable else None


def _adcs(parsed: Any) -> Iterator[Adc]:
    """k is 0 at the centre of an excitation, and changes its sign at that of a refocusing."""
    k, now = np.zeros(3), 0.0  # at the start of the block
    labels: dict[str, int] = {}
    shot: Shot | None = None
    refocusings, in_phase = 0, 0.0  # and the time of the excitation, or of its spin echo
    inversion: float | None = None  # the time of the latest one
    turned: float | None = None  # that of a pulse that inverts, unless an ADC shows it to refocus
    for number in parsed.block_events:
        pacing.checkpoint()
        block = parsed.get_block(number)
        gradients = BlockGradients(block)
        for label in (block.label or {}).values():
            before = labels.get(label.label, 0) if label.type == "labelinc" else 0
            labels = {**labels, label.label: before + int(label.value)}
        if block.rf is not None:
            centre, angle = block.rf.delay + block.rf.center, _flip_angle(block.rf)
            so_far, use = gradients.area(np.array([centre]))[0], block.rf.use
            if use == "undefined":
                use = "excitation" if angle <= _LARGEST_EXCITATION else "refocusing"
                turned = now + centre if angle >= _LEAST_INVERSION else turned
            if use == "excitation":
                inversion, turned = inversion if turned is None else turned, None
                shot = Shot(
                    number=shot.number + 1 if shot else 0,
                    time=now + centre,
                    flip_angle=angle,
                    offset=_offset(block.rf.freq_offset, gradients.at(centre)),
                    inversion_time=0.0 if inversion is None else now + centre - inversion,
                    phase=float(block.rf.phase_offset),
                )
                k, refocusings, in_phase = -so_far, 0, shot.time
            elif use == "refocusing":
                k, refocusings = -k - 2 * so_far, refocusings + 1
                in_phase = 2 * (now + centre) - in_phase
            elif use == "inversion":
                inversion = now + centre
        if (adc := block.adc) is not None:
            times = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
            if not (len(times) and 0 < times[0] <= times[-1] <= block.block_duration):
                raise ValueError(f"the ADC of block {number} does not fit into it")
            path = (k + gradients.area(times)).astype(np.float32)
            if not np.abs(path).max() < _FARTHEST:
                raise ValueError(f"the gradients up to block {number} are far too strong")
            excited = shot.time if shot else 0.0
            start, spin_echo = float(now + times[0] - excited), float(in_phase - excited)
            dwell, phase = float(adc.dwell), float(adc.phase_offset)
            yield Adc(path, dwell, start, shot, labels, refocusings, spin_echo, phase)
            turned = None
        k = k + gradients.area(np.array([block.block_duration]))[0]
        now += block.block_duration


def _flip_angle(rf: Any) -> float:
    turns = np.sum(np.diff(rf.t) * (rf.signal[1:] + rf.signal[:-1])) / 2
    if not math.isfinite(abs(turns) + rf.center + rf.delay + rf.phase_offset):
        raise ValueError("a pulse is not finite")
    return 360 * float(abs(turns))


def _offset(frequency: float, gradient: Array) -> tuple[float, ...]:
    strength = float(gradient @ gradient)
    offset = gradient * frequency / strength if strength else np.zeros(3)
    if not np.isfinite(offset).all():
        raise ValueError("a pulse's frequency is not finite")
    return tuple((offset + 0.0).tolist())
