"""Images to ISMRMRD files and streams."""

import contextlib
import io
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import get_hdf5type, image_header_dtype

from ...base.safe_files import staging
from ...base.text import xml_body
from ..completeness import MARK
from ..output import Destination, OutputImage, Sink
from ..patient_details import without_patient_details
from .images import image_message, mrd_image
from .marks import STREAM_PROMISE, stream_ending
from .messages import Message, pack

# The C++ library reads no other string type, and `ismrmrd.Dataset` writes attributes as UTF-8.
_TEXT = h5py.string_dtype("ascii")
_ROWS_IN_A_CHUNK = 64  # of the headers and the attributes: about 13 kB of headers


@contextlib.contextmanager
def hdf5_sink(destination: Destination, document: bytes) -> Iterator[Sink]:
    """Appends each image to /dataset/image_<series>."""
    destination.check()
    with _replacing(destination) as partial, _DeferredErrorFile(partial) as file:
        with h5py.File(file, "w") as hdf5:

            def write(output: OutputImage) -> None:
                image = mrd_image(output)
                _append(hdf5.require_group(f"dataset/image_{image.image_series_index}"), image)
                file.check()

            hdf5.create_dataset("dataset/xml", data=[_header(document)], dtype=_TEXT)
            yield write
            mark = json.dumps(destination.completeness.as_mark())
            hdf5["dataset"].attrs.create(MARK, mark, dtype=_TEXT)
        file.check()


@contextlib.contextmanager
def _replacing(destination: Destination) -> Iterator[Path]:
    path = destination.path
    with staging(path) as folder:
        yield folder / path.name
        destination.publish([(folder / path.name, path)])


def _append(series: h5py.Group, image: ismrmrd.Image) -> None:
    attributes = image.attribute_string.encode()
    header = np.frombuffer(image.getHead(), image_header_dtype).copy()
    header["attribute_string_len"] = len(attributes)  # the C++ library reads no more than this
    rows = {
        "header": header,
        "attributes": np.array([attributes], _TEXT),
        "data": image.data.view(get_hdf5type(image.data_type))[None],
    }
    for name, row in rows.items():
        if name in series:
            table = series[name]
            table.resize(len(table) + 1, axis=0)
            table[-1:] = row
        else:
            shape = row.shape[1:]
            # h5py's own chunks span many images, and one image would fill them all with zeros.
            chunks = (1, 1, 1, *shape[-2:]) if name == "data" else (_ROWS_IN_A_CHUNK,)
            series.create_dataset(name, data=row, maxshape=(None, *shape), chunks=chunks)


@contextlib.contextmanager
def stream_sink(destination: Destination, document: bytes) -> Iterator[Sink]:
    """The header, the images and CLOSE, to a file, a pipe, or `-` for standard output."""
    destination.check()
    path = destination.path
    with contextlib.ExitStack() as stack:
        if str(path) == "-":
            file = destination.standard_output or sys.stdout.buffer
        else:
            place = path if path.is_fifo() else stack.enter_context(_replacing(destination))
            file = stack.enter_context(place.open("wb"))

        def send(message: bytes) -> None:
            file.write(message)
            file.flush()

        send(pack(Message.HEADER, _header(document) + STREAM_PROMISE))
        yield lambda image: send(image_message(image))
        send(stream_ending(destination.completeness))


class _DeferredErrorFile(io.FileIO):
    """A file that records a failed write, and raises it only in `check`.

    HDF5 ignores some failed writes and crashes on others, so it must never see one.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # (offset, bytes) that HDF5 may read back

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, buffer: Any) -> int:
        place, view = self.tell(), memoryview(buffer).cast("B")
        try:
            while not self._error and self.tell() < place + len(view):
                super().write(view[self.tell() - place :])
        except OSError as error:
            self._error = error
        if self._error:
            self._unwritten.append((place, bytes(view)))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for place, content in self._unwritten:
            low, high = max(start, place), min(start + len(view), place + len(content))
            if low < high:
                view[low - start : high - start] = content[low - place : high - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0


def _header(document: bytes) -> bytes:
    """The input's header in UTF-8, without its patient details."""
    body = xml_body(without_patient_details(document))
    return ('<?xml version="1.0" encoding="utf-8"?>' + body).encode()
