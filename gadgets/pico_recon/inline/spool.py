"""Reading a socket ahead of the computation, in bounded memory."""

import contextlib
import socket
import tempfile
import threading
import time

from ..base.errors import TruncatedInput

MEMORY_BYTES = 16 << 20
_PAUSE = 0.2  # seconds without data that count as a pause
_QUIET = 2.0
_LONGEST_DISCARD = 30.0


class Spool:
    """A thread takes whatever the peer sends. What memory cannot hold waits in a nameless file."""

    def __init__(self, connection: socket.socket, idle: float) -> None:
        self.idle = idle  # seconds of silence after which `read` gives up
        connection.settimeout(idle)  # for a peer that stops reading
        self._connection = connection
        self._changed = threading.Condition()
        self._store = _new_store()
        self._written = self._taken = 0
        self._ended = self._discarding = False
        self._fault = ""
        self._last_arrival = time.monotonic()
        self._pump = threading.Thread(target=self._receive, daemon=True)
        self._pump.start()

    def read(self, count: int) -> bytes:
        """Up to `count` bytes; none once the peer has closed."""
        with self._changed:
            if not self._changed.wait_for(self._readable, self.idle):
                raise TruncatedInput(f"the peer sent nothing for {self.idle:g} s")
            if self._taken == self._written and self._fault:
                raise TruncatedInput(self._fault)
            self._store.seek(self._taken)
            piece = self._store.read(min(count, self._written - self._taken))
            self._taken += len(piece)
            if self._taken == self._written > MEMORY_BYTES // 2:
                self._store.close()
                self._store, self._written, self._taken = _new_store(), 0, 0
            return piece

    @property
    def exhausted(self) -> bool:
        return self._ended and self._taken == self._written

    def waiting(self) -> bool:
        with self._changed:
            return not self._changed.wait_for(self._readable, _PAUSE)

    def discard(self) -> None:
        """Drop all input until the peer ends or falls quiet. Closing a socket with unread input
        resets it, and the peer would lose what was sent to it."""
        self._discarding = True
        deadline = time.monotonic() + _LONGEST_DISCARD
        while self._pump.is_alive():
            left = min(deadline, self._last_arrival + _QUIET) - time.monotonic()
            if left <= 0:
                return
            self._pump.join(left)

    def close(self) -> None:
        """Stop reading. The socket stays open for writing."""
        self._discarding = True
        with self._changed:
            self._ended = True
            with contextlib.suppress(OSError):  # a full disk fails once more here
                self._store.close()
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RD)

    def _readable(self) -> bool:
        return self._ended or self._taken < self._written

    def _receive(self) -> None:
        while piece := self._next_piece():
            self._last_arrival = time.monotonic()
            with self._changed:
                if not (self._discarding or self._ended):
                    self._keep(piece)
                    self._changed.notify()
        with self._changed:
            self._ended = True
            self._changed.notify()

    def _next_piece(self) -> bytes:
        while True:
            try:
                return self._connection.recv(1 << 20)
            except TimeoutError as error:
                if error.errno is not None:  # the network's, not the socket's own time limit
                    return b""
            except OSError:
                return b""

    def _keep(self, piece: bytes) -> None:
        try:
            self._store.seek(self._written)
            self._store.write(piece)
            self._store.flush()
            self._written += len(piece)
        except OSError as error:
            self._fault = f"the temporary folder cannot hold the waiting data: {error.strerror}"
            self._ended = True


def _new_store() -> "tempfile.SpooledTemporaryFile[bytes]":
    return tempfile.SpooledTemporaryFile(MEMORY_BYTES)
