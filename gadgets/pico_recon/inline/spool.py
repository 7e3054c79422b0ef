"""The bytes that a peer has sent and the computation has not yet read, in bounded memory."""

import contextlib
import os
import tempfile
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import IO

from ..base import pacing
from ..base.errors import TruncatedInput

MEMORY_BYTES = 16 << 20
_PAUSE = 0.2  # seconds without data that count as a pause: many TRs, but no delay to a person


@dataclass(frozen=True)
class _OnDisk:
    offset: int
    length: int


class Spool:
    """A queue of bytes. What memory cannot hold waits in a nameless file.

    If that fails too, `offer` declines, so that the peer is slowed down and nothing is lost.
    """

    def __init__(self, idle: float) -> None:
        self.disk_fault = ""  # why the temporary folder could not be used, if that has happened
        self.starved_since: float | None = None  # while the reader waits for data
        self.bytes_read = 0
        self._idle = idle  # seconds of silence after which `read` gives up
        self._changed = threading.Condition()
        self._pieces: deque[bytes | _OnDisk] = deque()
        self._in_memory = 0
        self._file: IO[bytes] | None = None
        self._file_length = 0
        self._ended = False
        self._closed = False
        self._at_hand = memoryview(b"")  # the rest of the piece that is being read

    def offer(self, piece: bytes, patience: float) -> bool:
        """Whether `piece` was taken. If there is no room, it waits `patience` seconds for some."""
        with self._changed:
            if self._closed:
                return True
            if self._has_room() or not self._spill(piece):
                if not self._changed.wait_for(self._has_room, patience):
                    return False
                self._pieces.append(piece)
                self._in_memory += len(piece)
            self._changed.notify_all()
            return True

    def end(self) -> None:
        """Nothing more will be offered."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def close(self) -> None:
        """Drop what is here, and all that is offered from now on."""
        with self._changed:
            self._closed = self._ended = True
            self._pieces.clear()
            self._drop_file()
            self._changed.notify_all()

    def read(self, count: int) -> bytes:
        """Up to `count` bytes; none once the peer has closed."""
        if not self._at_hand:
            pacing.checkpoint()
            if not self._wait(self._idle):
                raise TruncatedInput(f"the peer sent nothing for {self._idle:g} s")
            self._at_hand = memoryview(self._next_piece())
        piece, self._at_hand = self._at_hand[:count], self._at_hand[count:]
        self.bytes_read += len(piece)
        return bytes(piece)

    def waiting(self) -> bool:
        """Nothing arrives within a moment."""
        return not self._at_hand and not self._wait(_PAUSE)

    @property
    def exhausted(self) -> bool:
        return self._ended and not self._pieces and not self._at_hand

    def _readable(self) -> bool:
        return self._ended or bool(self._pieces)

    def _wait(self, seconds: float) -> bool:
        with self._changed:
            if not self._readable():
                self.starved_since = self.starved_since or time.monotonic()
                with pacing.waiting():
                    if not self._changed.wait_for(self._readable, seconds):
                        return False
            self.starved_since = None
            return True

    def _next_piece(self) -> bytes:
        with self._changed:
            if not self._pieces:
                return b""
            piece = self._pieces.popleft()
            self._changed.notify_all()
            if isinstance(piece, bytes):
                self._in_memory -= len(piece)
                return piece
            assert self._file is not None
            content = os.pread(self._file.fileno(), piece.length, piece.offset)
            if piece.offset + piece.length == self._file_length:
                self._drop_file()
            return content

    def _has_room(self) -> bool:
        return self._closed or self._in_memory < MEMORY_BYTES

    def _spill(self, piece: bytes) -> bool:
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            written = 0
            while written < len(piece):  # a short write is followed by one that names the cause
                place = self._file_length + written
                written += os.pwrite(self._file.fileno(), piece[written:], place)
        except OSError as error:
            self.disk_fault = error.strerror or str(error)
            return False
        self._pieces.append(_OnDisk(self._file_length, len(piece)))
        self._file_length += len(piece)
        return True

    def _drop_file(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file, self._file_length = None, 0
