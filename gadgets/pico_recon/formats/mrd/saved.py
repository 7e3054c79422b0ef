"""Frames from an output file, ours or that of Gadgetron's client, in true units."""

import contextlib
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
from ..completeness import MARK, what_is_missing
from ..hdf5_file import check_stored, read_document
from ..input_file import open_hdf5
from ..output import SERIES, Series, series_of
from ..patient_details import without_patient_details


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
    run: int = 0  # Gadgetron's client adds each of its runs to the file; these count from 0


def read_frames(path: Path) -> Iterator[SavedFrame]:
    """One at a time, run by run, in the order of their counters."""
    with _opened(path) as file:
        places = _places(file)
        if not places:
            raise InputError(f"{path} holds no images from pico-recon; run `recon` first")
        for (run, key, *_), rows in sorted(places.items()):
            images = {s: _image(*rows[s]) for s in sorted(rows, key=SERIES.index)}
            counters = next(iter(images.values())).meta.get("PICO_Counters", [])
            yield SavedFrame(key._replace(others=_other_counters(counters)), images, run)


def read_header(path: Path) -> bytes:
    """The ISMRMRD header without patient details. It is empty for Gadgetron's client's files."""
    with _opened(path) as file:
        if "dataset/xml" not in file:
            return b""
        # Earlier releases copied the whole header into their outputs.
        return without_patient_details(read_document(file["dataset/xml"], path))


def read_missing(path: Path) -> str:
    """What the file says that it lacks, if anything."""
    with _opened(path) as file:
        return what_is_missing(file["dataset"].attrs.get(MARK) if "dataset" in file else None)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, KeyError, IndexError) as error:
        is_foreign = path.is_file() and not h5py.is_hdf5(path)
        why = "it is no ISMRMRD file, such as recon -o OUT.h5 writes" if is_foreign else error
        raise InputError(f"cannot read images from {path}: {why}") from None


def _other_counters(texts: Iterable[str]) -> tuple[tuple[str, int], ...]:
    """From the values of PICO_Counters, such as "segment 2"."""
    return tuple((name, int(value)) for name, value in map(str.split, texts))


class _StoredSeries:
    """The tables of one series. h5py takes longer to find a table than to read a small image."""

    def __init__(self, group: h5py.Group) -> None:
        self.data, self.attributes = group["data"], group["attributes"]
        for name in ("data", "header"):
            check_stored(group[name], Path(group.file.filename))
        self.heads = group["header"][:]
        self.role = "".join(_meta(self.attributes[0]).get("GADGETRON_DataRole", []))


# From (run, frame key, series offset, image index) to the tables and row of each series' image.
_Places = dict[tuple[int, FrameKey, int, int], dict[Series, tuple[_StoredSeries, int]]]


def _places(file: h5py.File) -> _Places:
    """Where each frame's images are. The client adds a group to the file for each run."""
    places: _Places = {}
    groups = (group for _, group in sorted(file.items()) if isinstance(group, h5py.Group))
    runs = filter(None, (dict(_our_series(group)) for group in groups))
    for run, stored_series in enumerate(runs):
        for index, stored in stored_series.items():
            series = series_of(index, stored.role)
            for row, head in enumerate(stored.heads):
                key = FrameKey._make([*(int(head[name]) for name in FRAME_COUNTERS), 0, ()])
                place = (run, key, index - series.index, int(head["image_index"]))
                places.setdefault(place, {})[series] = (stored, row)
    return places


def _our_series(group: h5py.Group) -> Iterator[tuple[int, _StoredSeries]]:
    for name, images in group.items():
        index = name.removeprefix("image_")
        is_series = index.isdecimal() and int(index) > 0 and isinstance(images, h5py.Group)
        if is_series:
            check_stored(images["attributes"], Path(group.file.filename))
        if is_series and "PICO_Version" in _meta(images["attributes"][0]):
            yield int(index), _StoredSeries(images)


def _meta(raw: str | bytes) -> dict[str, list[str]]:
    if not raw:
        return {}
    root = parse_xml(raw.encode() if isinstance(raw, str) else raw, "an image's meta attributes")
    return {
        item.findtext("name", ""): [value.text or "" for value in item.iter("value")]
        for item in root.iter("meta")
    }


def _image(stored: _StoredSeries, row: int) -> SavedImage:
    pixels, meta = stored.data[row, 0], _meta(stored.attributes[row])
    if pixels.dtype.names:
        pixels = pixels["real"] + 1j * pixels["imag"]
    if "RescaleSlope" in meta:
        pixels = pixels * np.float32(meta["RescaleSlope"][0])
        pixels += np.float32(meta.get("RescaleIntercept", ["0"])[0])
    return SavedImage(pixels, stored.heads[row], meta)
