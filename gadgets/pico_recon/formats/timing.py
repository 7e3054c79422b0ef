"""When frames were acquired, from their time stamps, which count ticks."""

import logging
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from .description import Description
from .output import FrameLabel

logger = logging.getLogger(__name__)

TICK = 2.5  # ms. It is Siemens', and Gadgetron assumes it for all; ISMRMRD defines none.
TICK_ASSUMED = f"the header does not name Siemens, but its time stamps are read as {TICK} ms each"
_TICKS_IN_A_DAY = round(24 * 3600 * 1000 / TICK)  # the clock starts again at midnight
# Without triggers, the stamp counts on for hours. Gadgetron's DICOM has the same limit.
_LONGEST_TRIGGER_TIME = 60_000  # ms
# A frame has the stamp of its middle line, which may be another one in the next frame. In a frame
# of 20 lines or more, that moves it by no more than this share of the frame.
_EVEN_STEPS = 0.05


def trigger_time(frame: FrameLabel) -> float:
    """In ms since the latest trigger."""
    return TICK * frame.stamp.physiology_times[0]


def is_cine(frames: Sequence[FrameLabel], scan: Description) -> bool:
    """Whether the scan has several phases, and these frames have trigger times."""
    has_phases = scan.count("phase") > 1 or len({frame.key.phase for frame in frames}) > 1
    times = [trigger_time(frame) for frame in frames]
    return has_phases and 0 < max(times) < _LONGEST_TRIGGER_TIME


def volume_step(frames: dict[int, FrameLabel], counter: str, scan: Description) -> float | None:
    """The ms from one volume to the next, or None if they are not known or not even.

    `frames` are those of one slice, by their volume. The volumes differ in `counter` alone.
    """
    volumes = sorted(frames)
    labels, gaps = [frames[volume] for volume in volumes], np.diff(volumes)
    if counter == "phase" and len(labels) > 1 and is_cine(labels, scan):
        ticks = np.diff([label.stamp.physiology_times[0] for label in labels]) / gaps
        return _noting_tick(_even_step(TICK * ticks), scan)
    if counter != "repetition":
        return None
    ticks = np.diff([label.stamp.time for label in labels]) % _TICKS_IN_A_DAY / gaps
    stated = scan.repetition_time
    if not ticks.any():
        return stated  # as dcm2niix and BIDS have it
    step = _even_step(TICK * ticks)
    # The header's time is not rounded to ticks. It is a volume's in EPI, but elsewhere a line's.
    lengths = (TICK,) if scan.is_siemens else (TICK, 1.0)  # other converters may count ms
    if step and stated and any(abs(step / TICK * tick - stated) <= tick for tick in lengths):
        return stated
    return _noting_tick(step, scan)


def _even_step(steps: Array) -> float | None:
    step = float(steps.mean())
    is_even = np.abs(steps - step).max() <= max(TICK, _EVEN_STEPS * step)
    return step if is_even and step > 0 else None


def _noting_tick(step: float | None, scan: Description) -> float | None:
    if step and not scan.is_siemens:
        logger.warning("%s", TICK_ASSUMED)
    return step
