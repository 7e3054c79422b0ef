"""Frames from an output file, ours or that of Gadgetron's client, in true units."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.text import parse_xml
from ...scan.readout import FRAME_COUNTERS, FrameKey
from ..input_file import open_hdf5
from ..output import SERIES, Series, series_of


@dataclass(frozen=True)
class SavedImage:
    pixels: Array  # (z, y, x)
    head: Any  # an image header record
    meta: dict[str, list[str]]

    def attribute(self, name: str, default: str = "") -> str:
        return (self.meta.get(name) or [default])[0]

    @property
    def warnings(self) -> list[tuple[str, str]]:
        """Texts and codes. Files of format version 1 have no codes."""
        texts = self.meta.get("PICO_Warning", [])
        codes = self.meta.get("PICO_WarningCode", ["unknown"] * len(texts))
        return list(zip(texts, codes, strict=False))


@dataclass(frozen=True)
class SavedFrame:
    key: FrameKey
    images: dict[Series, SavedImage]  # the maps are absent if they failed


def read_frames(path: Path) -> Iterator[SavedFrame]:
    """One at a time, in the order of their counters."""
    try:
        with open_hdf5(path) as file:
            places = _places(file)
            if not places:
                raise InputError(f"{path} holds no images from pico-recon; run `recon` first")
            for (_, key, *_), rows in sorted(places.items()):
                images = {s: _image(*rows[s]) for s in SERIES if s in rows}
                counters = next(iter(images.values())).meta.get("PICO_Counters", [])
                yield SavedFrame(key._replace(others=_other_counters(counters)), images)
    except (OSError, KeyError, IndexError) as error:
        raise InputError(f"cannot read images from {path}: {error}") from None


def _other_counters(texts: Iterable[str]) -> tuple[tuple[str, int], ...]:
    """From the values of PICO_Counters, such as "segment 2"."""
    return tuple((name, int(value)) for name, value in map(str.split, texts))


# From (run, frame key, series offset, image index) to the group and row of each series' image.
_Places = dict[tuple[str, FrameKey, int, int], dict[Series, tuple[h5py.Group, int]]]


def _places(file: h5py.File) -> _Places:
    """Where each frame's images are. The client adds a group to the file for each run."""
    places: _Places = {}
    for run, group in file.items():
        if not isinstance(group, h5py.Group):
            continue
        for name, images in group.items():
            index = name.removeprefix("image_")
            is_series = index.isdecimal() and int(index) > 0 and isinstance(images, h5py.Group)
            if not is_series:
                continue
            series = series_of(int(index))
            if "PICO_Version" not in _meta(images, 0):
                continue
            for row, head in enumerate(images["header"][:]):
                key = FrameKey._make([*(int(head[name]) for name in FRAME_COUNTERS), 0, ()])
                place = (run, key, int(index) - series.index, int(head["image_index"]))
                places.setdefault(place, {})[series] = (images, row)
    return places


def _meta(images: h5py.Group, row: int) -> dict[str, list[str]]:
    raw = images["attributes"][row]
    if not raw:
        return {}
    root = parse_xml(raw.encode() if isinstance(raw, str) else raw, "an image's meta attributes")
    return {
        item.findtext("name", ""): [value.text or "" for value in item.iter("value")]
        for item in root.iter("meta")
    }


def _image(images: h5py.Group, row: int) -> SavedImage:
    pixels, meta = images["data"][row, 0], _meta(images, row)
    if pixels.dtype.names:
        pixels = pixels["real"] + 1j * pixels["imag"]
    if "RescaleSlope" in meta:
        pixels = pixels * np.float32(meta["RescaleSlope"][0])
    return SavedImage(pixels, images["header"][row], meta)
