"""All that a report takes from an output file, in one pass over its frames."""

from dataclasses import dataclass
from pathlib import Path

from ...formats.mrd.saved import read_frames, read_header, read_missing
from ..repeats.check import RepeatCheck, RepeatFigures
from .planes import Planes
from .scan_details import ScanDetails
from .statistics import Channels, FrameFigures, channel_figures, frame_figures


@dataclass(frozen=True)
class Contents:
    scan: dict[str, str]
    settings: dict[str, str]
    frames: list[FrameFigures]
    channels: Channels | None
    repeats: list[RepeatFigures]
    faint_repeats: int  # sets of repeated frames with too few bright voxels for a figure
    planes: Planes
    notes: list[str]


def read_contents(path: Path, inverse_g: bool) -> Contents:
    details, repeats, planes = ScanDetails(read_header(path)), RepeatCheck(), Planes(inverse_g)
    frames, runs = [], 1
    channels: dict[int, Channels] = {}  # of each run
    for frame in read_frames(path):
        if frame.run not in channels and (found := channel_figures(frame)):
            channels[frame.run] = found
        figures = frame_figures(frame, channels.get(frame.run))
        frames.append(figures)
        details.add(frame)
        repeats.add(frame)
        planes.add(frame, figures.empty)
        runs = frame.run + 1
    notes = []
    if missing := read_missing(path):
        notes.append(f"this output is not whole: {missing}")
    if runs > 1:
        notes.append(
            f"the file holds {runs} runs of Gadgetron's client; the summary covers them all, "
            "and the channels are those of the first run that describes them"
        )
    first_channels = next(iter(channels.values()), None)
    return Contents(
        details.rows(),
        details.settings(),
        frames,
        first_channels,
        repeats.figures(),
        repeats.faint_sets(),
        planes,
        notes,
    )
