"""The framing of MRD streams. All numbers are little-endian."""

import enum
import struct
from collections.abc import Callable

from ...base import limits
from ...base.errors import TruncatedInput

Write = Callable[[bytes], object]
_PIECE = 4 << 20  # the most bytes that are asked for in one read


class Message(enum.IntEnum):
    CONFIG_NAME = 1
    CONFIG = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    ERROR = 8
    ACQUISITION = 1008
    IMAGE = 1022
    BUFFER = 1023
    WAVEFORM = 1026
    BUCKET = 1050


class Source:
    """Reads of an exact length from a stream of bytes.

    `read(n)` gives up to n bytes, and none at the end. `waiting()` tells whether the sender has
    paused; a file never does.
    """

    def __init__(
        self, read: Callable[[int], bytes], waiting: Callable[[], bool] = lambda: False
    ) -> None:
        self._read = read
        self.waiting = waiting

    def read(self, count: int) -> bytes:
        limits.check("a message's length in bytes", count, limits.MESSAGE_BYTES)
        # Memory follows the bytes that arrive, not the length that a message claims.
        pieces = []
        while count:
            pieces.append(self._read(min(count, _PIECE)))
            if not pieces[-1]:
                raise TruncatedInput("the stream is truncated: it ends without a CLOSE message")
            count -= len(pieces[-1])
        return b"".join(pieces)

    def number(self, code: str) -> int:
        """One integer of the `struct` type `code`."""
        return int(struct.unpack("<" + code, self.read(struct.calcsize(code)))[0])

    def text(self, code: str = "I") -> bytes:
        """Bytes that are preceded by their length, an integer of the type `code`."""
        length = self.number(code)
        limits.check("the length of a header or text in bytes", length, limits.TEXT_BYTES)
        return self.read(length)

    def skip(self, count: int) -> None:
        limits.check("a message's length in bytes", count, limits.MESSAGE_BYTES)
        for start in range(0, count, _PIECE):
            self.read(min(_PIECE, count - start))


def pack(message: Message, text: bytes | None = None) -> bytes:
    """A message that is bare, or holds `text` after its length."""
    length = "Q" if message is Message.ERROR else "I"
    body = b"" if text is None else struct.pack("<" + length, len(text)) + text
    return struct.pack("<H", message) + body
