"""The reader of an MRD stream in a file or a pipe."""

import contextlib
from collections.abc import Iterator

from ...base.errors import InputError
from ...scan.scan import Scan
from ..input_file import InputFile
from .header import parse_header
from .messages import Message, Source
from .wire import Stream

_OPENERS = (Message.CONFIG_NAME, Message.CONFIG, Message.HEADER, Message.TEXT)


def recognises(source: InputFile) -> bool:
    return int.from_bytes(source.start[:2], "little") in _OPENERS and not source.is_hdf5


@contextlib.contextmanager
def open_scan(source: InputFile) -> Iterator[Scan]:
    stream = Stream(Source(source.read))
    opening = stream.opening()
    if opening.header is None:
        raise InputError(f"{source.path} is an MRD stream without a header")
    yield Scan(
        parse_header(opening.header),
        stream.readouts(),
        # A stream that was recorded inside a chain has passed NoiseAdjustGadget.
        after_noise_adjust=opening.config is not None,
        document=opening.header,
    )
