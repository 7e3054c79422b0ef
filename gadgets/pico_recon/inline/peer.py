"""The other end of a connection: reading ahead of the computation, and noticing when it goes."""

import contextlib
import contextvars
import logging
import select
import socket
import tempfile
import threading
import time

from ..base import pacing
from .spool import Spool

logger = logging.getLogger(__name__)

_PIECE = 1 << 20
_POLL = 0.2  # seconds
_LINGER = 0.5  # seconds after the peer's last byte, within which a short scan ends anyway
_QUIET = 2.0  # seconds of silence after which a peer whose stream is broken has finished
_LONGEST_DISCARD = 30.0


class Peer:
    """A thread takes whatever the peer sends into `spool`, and then watches the connection."""

    def __init__(self, connection: socket.socket, idle: float) -> None:
        self.spool = Spool(idle)
        self.gone = threading.Event()  # nobody is left to read what we write
        self.has_opened = False  # it has sent a header
        self.bytes_received = 0
        self.disk_warning = ""
        connection.settimeout(idle)  # for a peer that stops reading
        self._connection = connection
        self._writing = threading.Lock()
        self._closed = threading.Event()
        self._has_finished_sending = False
        self._last_arrival = time.monotonic()
        threading.Thread(
            target=contextvars.copy_context().run, args=(self._run,), daemon=True
        ).start()

    def write(self, message: bytes) -> None:
        """One whole message. Several threads may write."""
        with pacing.waiting(), self._writing:
            try:
                self._connection.sendall(message)
            except OSError:
                self.gone.set()
                raise

    def discard(self) -> None:
        """Drop all input until the peer ends or falls quiet.

        Closing a socket with unread input resets it, and the peer would lose what was sent to it.
        """
        self.spool.close()
        deadline = time.monotonic() + _LONGEST_DISCARD
        while not self._has_finished_sending:
            if time.monotonic() > min(deadline, self._last_arrival + _QUIET):
                return
            time.sleep(_POLL / 4)

    def close(self) -> None:
        """Stop reading. The socket stays open for writing."""
        self._closed.set()
        self.spool.close()
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RD)

    def _run(self) -> None:
        while piece := self._receive():
            self._last_arrival = time.monotonic()
            self.bytes_received += len(piece)
            while not self.spool.offer(piece, _POLL) and not self.gone.is_set():
                self._name_the_full_folder()
                self._look_for_a_reset()
            self._name_the_full_folder()
        self._has_finished_sending = True
        self.spool.end()
        self._watch()

    def _receive(self) -> bytes:
        while not (self.gone.is_set() or self._closed.is_set()):
            try:
                return self._connection.recv(_PIECE)
            except OSError as error:
                is_own_time_limit = isinstance(error, TimeoutError) and error.errno is None
                if not is_own_time_limit:
                    self.gone.set()
        return b""

    def _name_the_full_folder(self) -> None:
        if self.spool.disk_fault and not self.disk_warning:
            self.disk_warning = (
                f"the temporary folder {tempfile.tempdir or ''} cannot hold the waiting data "
                f"({self.spool.disk_fault}), so the peer is slowed down; nothing is lost"
            )
            logger.warning("%s", self.disk_warning)

    def _watch(self) -> None:
        """A peer that has closed looks like one that has only finished sending, until it is sent
        something and answers with a reset."""
        asked = self._connection.family not in (socket.AF_INET, socket.AF_INET6)
        self._closed.wait(_LINGER)
        while not (self.gone.is_set() or self._closed.is_set()):
            asked = asked or self._send_urgent_byte()
            self._closed.wait(_POLL)
            self._look_for_a_reset()

    def _send_urgent_byte(self) -> bool:
        """Gadgetron accepts no message that could ask, but TCP keeps an urgent byte out of the
        stream. It does so for one byte only, which must lie between two messages."""
        if not self._writing.acquire(blocking=False):
            return False
        try:
            if not self._closed.is_set():
                self._connection.send(b"\0", socket.MSG_OOB)
        except OSError:
            self.gone.set()
        finally:
            self._writing.release()
        return True

    def _look_for_a_reset(self) -> None:
        with contextlib.suppress(ValueError):  # the socket has been closed meanwhile
            poll = select.poll()
            poll.register(self._connection, 0)  # errors and hang-ups are always reported
            if poll.poll(0) and not self._closed.is_set():
                self.gone.set()
