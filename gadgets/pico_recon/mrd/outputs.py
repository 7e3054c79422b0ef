"""Images to and from files."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import ismrmrd

from ..safe_files import replacing
from ..text import xml_body
from .header import Header

Sink = Callable[[ismrmrd.Image], object]


@contextlib.contextmanager
def hdf5_sink(path: Path, header: Header) -> Iterator[Sink]:
    """Appends each image to /dataset/image_<series>."""
    with replacing(path) as partial:
        dataset = ismrmrd.Dataset(str(partial), "dataset")
        with contextlib.closing(dataset):
            dataset.write_xml_header(_as_utf8(header.raw))
            yield lambda image: dataset.append_image(f"image_{image.image_series_index}", image)


def _as_utf8(xml: bytes) -> bytes:
    return ('<?xml version="1.0" encoding="utf-8"?>' + xml_body(xml)).encode()
