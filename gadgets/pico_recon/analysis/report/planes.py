"""The pixels that the page holds: exact float32 planes, compressed, up to a total size."""

import base64
import hashlib
import math
import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...formats.mrd.saved import SavedFrame
from ...formats.output import G_FACTOR, Series
from .figures import colour_scale, shown_among
from .orientation import View, mirrored_axes, views_of

# Characters of pixels in a page. Chromium opens such a page in a few seconds on one core.
LARGEST_PAGE = 150_000_000

# Planes are left out by rank, the highest first. See `_rank`.
_Rank = tuple[int, int]
Scale = tuple[float, float]


@dataclass(frozen=True)
class FramePlanes:
    shape: tuple[int, ...]  # (z, y, x)
    views: list[View]
    mirrored: list[int]  # the axes that run against those of `recon --regions`
    is_rounded: bool  # the file holds 12 bits of each value
    scales: dict[str, Scale]  # by the name of each series that the frame has
    partitions: dict[int, dict[str, str]]  # the key in `Planes.blocks`, by partition and series


class Planes:
    """Takes a file's frames in order. Equal planes, as the g of repetitions, are stored once."""

    def __init__(self, inverse_g: bool) -> None:
        self.inverse_g = inverse_g
        self.frames: list[FramePlanes] = []
        self.series: list[Series] = []
        self.blocks: dict[str, str] = {}
        self._size = 0
        self._ranks: dict[tuple[int, int], _Rank] = {}  # of each (frame, partition) that is held
        self._left_out: _Rank | None = None  # the lowest rank that did not fit
        self._repetitions: dict[int, int] = {}
        self._slices: dict[int, int] = {}
        self._frames_at: Counter[tuple[int, int]] = Counter()
        self._scales_of_objects: list[dict[str, Scale]] = []

    def add(self, frame: SavedFrame, empty: bool) -> None:
        present = shown_among(frame.images)
        self.series = shown_among([*self.series, *present])
        volumes = {series.name: _real(frame.images[series].pixels) for series in present}
        scales = {
            series.name: colour_scale(
                series, volumes[series.name], self.inverse_g and series is G_FACTOR
            )
            for series in present
        }
        if not empty:
            self._scales_of_objects.append(scales)
        first = next(iter(frame.images.values()))
        shape, is_rounded = first.pixels.shape, "RescaleSlope" in first.meta
        planes = FramePlanes(shape, views_of(first), mirrored_axes(first), is_rounded, scales, {})
        depth = shape[0]
        self.frames.append(planes)

        repetition = self._repetitions.setdefault(frame.key.repetition, len(self._repetitions))
        slice_ = self._slices.setdefault(frame.key.slice, len(self._slices))
        further = self._frames_at[repetition, slice_]
        self._frames_at[repetition, slice_] += 1
        for z in range(depth):
            rank = _rank(repetition, z - depth // 2, slice_, further)
            if self._left_out is None or rank < self._left_out:
                planes.partitions[z] = {name: self._store(v[z]) for name, v in volumes.items()}
                self._ranks[len(self.frames) - 1, z] = rank
                self._fit()

    @property
    def held(self) -> int:
        return len(self._ranks)

    @property
    def total(self) -> int:
        return sum(frame.shape[0] for frame in self.frames)

    @property
    def fingerprint(self) -> str:
        """Differs between scans. A browser keeps the reader's regions under it."""
        held = [(frame.shape, frame.partitions) for frame in self.frames]
        return hashlib.sha256(repr(held).encode()).hexdigest()[:24]

    def shared_scales(self) -> dict[str, Scale]:
        """For each series, a scale that covers every frame that has an object."""
        shared = {}
        everything = [frame.scales for frame in self.frames]
        for name in (series.name for series in self.series):
            scales = [s[name] for s in self._scales_of_objects if name in s]
            scales = scales or [s[name] for s in everything if name in s]
            if scales:
                shared[name] = min(low for low, _ in scales), max(high for _, high in scales)
        return shared

    def _store(self, plane: Array) -> str:
        key = hashlib.sha256(plane.tobytes()).hexdigest()[:24]
        if key not in self.blocks:
            # Neighbours have like exponents, so bytes compress better when sorted by their place.
            by_place = plane.view(np.uint8).reshape(-1, 4).T.tobytes()
            self.blocks[key] = base64.b64encode(zlib.compress(by_place, 1)).decode()
            self._size += len(self.blocks[key])
        return key

    def _fit(self) -> None:
        while self._size > LARGEST_PAGE and len(self._ranks) > 1:
            self._left_out = max(self._ranks.values())
            for (frame, z), rank in list(self._ranks.items()):
                if rank == self._left_out:
                    del self._ranks[frame, z], self.frames[frame].partitions[z]
            used = {key for f in self.frames for p in f.partitions.values() for key in p.values()}
            self.blocks = {key: block for key, block in self.blocks.items() if key in used}
            self._size = sum(map(len, self.blocks.values()))


def _rank(*counts: int) -> _Rank:
    """Odd values of the first count go first, then every second of the rest, until only 0 is left.

    Then the next count is thinned in the same way. What remains is thus evenly spaced.
    """
    for place, count in enumerate(counts):
        if count:
            return -place, -math.gcd(count, 2**32)
    return -len(counts), 0


def _real(pixels: Array) -> Array:
    return np.ascontiguousarray(np.abs(pixels) if np.iscomplexobj(pixels) else pixels, "<f4")
