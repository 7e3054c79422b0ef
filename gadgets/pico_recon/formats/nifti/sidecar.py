"""A stack's JSON file. Its `frames` grow with the scan, so they are written one at a time."""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path

from ..bids import bids_fields
from ..description import Description
from ..output import OF_A_FIT, RESPONSE
from .spool import Spool
from .stacks import Stack

_OF_AN_ESTIMATE = ("PICO_Estimator", "PICO_Samples", "PICO_EstimatedError", "PICO_StoppedBy")

Fields = dict[str, object]


def write_sidecar(path: Path, stack: Stack, spool: Spool, scan: Description, marks: Fields) -> None:
    contrasts = [dict(time)["contrast"] for time in stack.times]
    bids = bids_fields(scan, stack.model.shape[0], stack.model.label.fov[0], contrasts)
    if factor := _multiband_factor(stack, spool):
        bids["MultibandAccelerationFactor"] = int(str(factor))
    fields = {**bids, **marks, "missing": list(_missing(stack)), "frames": []}
    with path.open("w", encoding="utf-8") as file:
        file.write(json.dumps(fields, indent=1).removesuffix("]\n}"))
        for number, frame in enumerate(_frames(stack, spool)):
            file.write(",\n" if number else "\n")
            file.write(textwrap.indent(json.dumps(frame, indent=1), "  "))
        file.write("\n ]\n}")


def _multiband_factor(stack: Stack, spool: Spool) -> object:
    frames = (frame for one in stack.slices.values() for frame in one.frames.values() if frame)
    images = (image for frame in frames for image in frame.images.values())
    return next((spool.meta(image).get("PICO_MultibandFactor") for image in images), None)


def _missing(stack: Stack) -> Iterator[Fields]:
    """Where the files are 0 for want of an image or a map."""
    times, due = stack.times, {series: set(stack.times_of(series)) for series in stack.series}
    for z in range(stack.depth):
        for volume, time in enumerate(times):
            frame = stack.frame(z, time)
            written = [series for series in due if time in due[series]]
            if lacks := [s.name for s in written if not (frame and s in frame.images)]:
                yield {"z": z, "volume": volume, "series": lacks}


def _frames(stack: Stack, spool: Spool) -> Iterator[Fields]:
    volumes = {time: volume for volume, time in enumerate(stack.times)}
    for z, one in stack.slices.items():
        for frame in filter(None, one.frames.values()):
            label = frame.label
            fields: Fields = {
                "z": z,
                "volume": volumes[label.time],
                "slice": label.key.slice,
                **dict(label.time),
                "position": label.placement.position.tolist(),
            }
            for series, image in frame.images.items():
                meta = spool.meta(image)
                if series is RESPONSE:  # its estimator and error are not the noise map's
                    meta = {"response": {n: meta[n] for n in _OF_AN_ESTIMATE if n in meta}}
                elif series in OF_A_FIT:  # its warnings are not this frame's
                    meta = {series.name: {"role": series.role, **meta}}
                fields.update(meta)
            yield fields
