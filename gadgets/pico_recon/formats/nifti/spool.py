"""Images that wait on disk for the end of the scan, which settles their volume and their place."""

import json
import os
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...base.arrays import Array, Shape
from ...scan.readout import FrameKey
from ..output import FrameLabel, OutputImage, Series


class Spooled(NamedTuple):
    """One image: the JSON of its PICO attributes, and then its pixels."""

    offset: int
    meta_bytes: int
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class SpooledFrame:
    """The little of a frame that stays in memory."""

    label: FrameLabel
    shape: Shape  # (z, y, x)
    images: dict[Series, Spooled] = field(default_factory=dict)

    @property
    def grid(self) -> tuple[object, ...]:
        """Equal for frames that can share a volume."""
        return self.shape, *np.round([*self.label.fov, *self.label.placement.axes.flat], 3)


class Spool:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._latest: dict[FrameKey, SpooledFrame] = {}
        self.frames: list[SpooledFrame] = []

    def add(self, image: OutputImage) -> None:
        """A map belongs to the latest image with its counters."""
        frame = self._latest.get(image.frame.key)
        if frame is None or image.series in frame.images:
            frame = self._latest[image.frame.key] = SpooledFrame(image.frame, image.pixels.shape)
            self.frames.append(frame)
        own = {name: _as_text(v) for name, v in image.meta.items() if name.startswith("PICO_")}
        meta, offset = json.dumps(own).encode(), self._file.seek(0, os.SEEK_END)
        self._file.write(meta)
        self._file.write(np.ascontiguousarray(image.pixels).data)
        frame.images[image.series] = Spooled(offset, len(meta), image.pixels.dtype)

    def meta(self, image: Spooled) -> dict[str, object]:
        self._file.seek(image.offset)
        return dict(json.loads(self._file.read(image.meta_bytes)))

    def pixels(self, image: Spooled, shape: Shape) -> Array:
        self._file.seek(image.offset + image.meta_bytes)
        size = int(np.prod(shape)) * image.dtype.itemsize
        return np.frombuffer(self._file.read(size), image.dtype).reshape(shape)


def _as_text(value: object) -> str | list[str]:
    """As an ISMRMRD reader gets a meta attribute: one text, or a list if there are several."""
    texts = [str(item) for item in value] if isinstance(value, list) else [str(value)]
    return texts[0] if len(texts) == 1 else texts
