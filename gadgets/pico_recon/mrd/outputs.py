"""Images to and from files."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ismrmrd

from ..safe_files import replacing
from ..text import xml_body
from .header import Header

Sink = Callable[[ismrmrd.Image], object]


@contextlib.contextmanager
def hdf5_sink(path: Path, header: Header) -> Iterator[Sink]:
    """Appends each image to /dataset/image_<series>."""
    with replacing(path) as partial, _Unfailing(partial) as file:
        with contextlib.closing(ismrmrd.Dataset(file, "dataset")) as dataset:

            def write(image: ismrmrd.Image) -> None:
                dataset.append_image(f"image_{image.image_series_index}", image)
                file.check()

            dataset.write_xml_header(_as_utf8(header.raw))
            yield write
        file.check()


class _Unfailing(io.FileIO):
    """HDF5 ignores some failed writes and crashes on others, so it must never see one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []  # it may read these back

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


def _as_utf8(xml: bytes) -> bytes:
    return ('<?xml version="1.0" encoding="utf-8"?>' + xml_body(xml)).encode()
