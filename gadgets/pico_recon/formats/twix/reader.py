"""The reader of a Siemens file, which is only ever opened for reading."""

import contextlib
import re
import struct
from collections.abc import Iterator

from ...base.errors import InputError
from ...scan.scan import Scan
from ..input_file import InputFile

_MOST_ENTRIES = 64  # the places in the table of measurements; a protocol has about 7 buffers
_TABLE_BYTES = 8 + 152 * _MOST_ENTRIES
_START = struct.Struct("<II8xQ")  # from VD on: 0, the number of measurements, the first's offset
_BUFFER_NAME = re.compile(rb"[A-Za-z]{4,15}\0")  # in VB, the first buffer follows two numbers


def recognises(source: InputFile) -> bool:
    """The reader has to seek, so it takes no pipe."""
    if str(source.path) == "-" or not source.path.is_file():
        return False
    with source.path.open("rb") as file:
        start = file.read(_START.size)
    if len(start) < _START.size:
        return False
    first, count, offset = _START.unpack(start)
    if not 1 <= count <= _MOST_ENTRIES:
        return False
    return offset >= _TABLE_BYTES if first == 0 else _BUFFER_NAME.match(start, 8) is not None


@contextlib.contextmanager
def open_scan(source: InputFile) -> Iterator[Scan]:
    # Importing twixtools takes over a second, which other formats should not pay.
    from .scan import scan_of

    # Without a buffer, since the index reads only the small head of each block.
    with source.path.open("rb", buffering=0) as file:
        try:
            scan = scan_of(file, source)
        except InputError as error:
            raise InputError(f"{source.path}: {error}") from None
        yield scan
