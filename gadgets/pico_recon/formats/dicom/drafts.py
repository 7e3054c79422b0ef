"""Images that wait on disk for the end of the scan.

A DICOM file's number, slope and window depend on the other frames of its series.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ..output import FrameLabel, OutputImage, Series

_PHASE_NUMBERS = 10_000  # added to a series' number for its phase; above every index in SERIES
_WHITE = 99.5  # the percentile at the top of the window, so that a few hot voxels do not darken it
_WHITE_OVER_MEDIAN = 1.5  # at least, so that an even map is grey and not white


class DicomSeries(NamedTuple):
    series: Series
    offset: int  # 0 unless the scan has frames of several sizes
    is_phase: bool

    @property
    def number(self) -> int:
        return self.series.index + self.offset + (_PHASE_NUMBERS if self.is_phase else 0)

    @property
    def name(self) -> str:
        return "phase" if self.is_phase else self.series.name


@dataclass(frozen=True, eq=False)
class Draft:
    """The few numbers of an image that stay in memory."""

    path: Path
    frame: FrameLabel
    shape: tuple[int, ...]  # (z, y, x)
    peaks: Array  # (z,): the largest absolute value of each plane
    has_negatives: bool
    white: float  # the top of a window that suits it

    def take(self) -> tuple[Array, dict[str, Any]]:
        """The pixels and the meta attributes. The draft's file is then deleted."""
        with np.load(self.path) as saved:
            pixels, meta = saved["pixels"], json.loads(saved["meta"].tobytes())
        self.path.unlink()
        return pixels, meta


class Drafts:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.by_series: dict[DicomSeries, list[Draft]] = {}

    def add(self, image: OutputImage) -> None:
        """DICOM has no complex pixels, so those become a magnitude and a phase."""
        if np.iscomplexobj(image.pixels):
            self._save(image, np.abs(image.pixels), is_phase=False)
            self._save(image, np.angle(image.pixels), is_phase=True)
        else:
            self._save(image, image.pixels, is_phase=False)

    def _save(self, image: OutputImage, pixels: Array, is_phase: bool) -> None:
        series = DicomSeries(image.series, image.frame.series_offset, is_phase)
        drafts = self.by_series.setdefault(series, [])
        path = self._folder / f"{series.name}_{series.offset}_{len(drafts)}.npz"
        meta = json.dumps(image.meta, default=str).encode()
        np.savez(path, pixels=pixels, meta=np.frombuffer(meta, np.uint8))
        sizes = np.abs(pixels)
        peaks, white = sizes.max(axis=(1, 2)), _white(sizes[sizes > 0])
        drafts.append(Draft(path, image.frame, pixels.shape, peaks, bool(pixels.min() < 0), white))


def _white(sizes: Array) -> float:
    if not sizes.size:
        return 0.0
    median, high = np.percentile(sizes, [50, _WHITE])
    return float(max(high, _WHITE_OVER_MEDIAN * median))
