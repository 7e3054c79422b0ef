"""A listening socket, with a thread for each connection. It does not import torch."""

import contextlib
import ctypes
import logging
import select
import socket
import threading
import time
from collections.abc import Callable

from ..base import limits
from ..base.errors import InputError, describe
from ..formats.mrd.messages import Message, Write, pack
from .spool import Spool

logger = logging.getLogger(__name__)

Handler = Callable[[Spool, Write], None]
_BACKLOG = 256
_POLL = 0.2  # seconds
_GRACE = 2.0  # for a silent connection, once the server is stopping


class Server:
    """Accepts and reads connections at once, and answers them after `start`."""

    def __init__(self, host: str, port: int, idle: float) -> None:
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on {host}:{port}: {error}") from None
        self._listener.setblocking(False)
        self.port = int(self._listener.getsockname()[1])
        self.stopping = False  # a plain flag, which a signal handler may set
        self._idle = idle
        self._handler: Handler | None = None
        self._started = threading.Event()
        self._threads: list[threading.Thread] = []
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def start(self, handler: Handler) -> None:
        """Serve until `stopping` is set, then finish the connections that are open."""
        self._handler = handler
        self._started.set()
        while self._acceptor.is_alive():
            self._acceptor.join(_POLL)
        logger.info("stopping after %d open connections", sum(t.is_alive() for t in self._threads))
        for thread in self._threads:
            thread.join()

    def _accept(self) -> None:
        with self._listener:
            while True:
                self._threads = [thread for thread in self._threads if thread.is_alive()]
                if len(self._threads) >= limits.CONNECTIONS:
                    time.sleep(_POLL)  # further peers wait in the backlog
                    continue
                try:
                    connection = self._listener.accept()[0]
                except BlockingIOError:
                    if self.stopping:
                        return
                    select.select([self._listener], [], [], _POLL)
                except OSError as error:
                    logger.warning("cannot accept a connection: %s", error)
                    time.sleep(_POLL)
                else:
                    thread = threading.Thread(target=self._serve, args=(connection,), daemon=True)
                    thread.start()
                    self._threads.append(thread)

    def _serve(self, connection: socket.socket) -> None:
        try:
            with connection, contextlib.closing(Spool(connection, self._idle)) as spool:
                if self._speaks(spool):
                    self._started.wait()
                    assert self._handler is not None
                    self._handler(spool, connection.sendall)
                    connection.sendall(pack(Message.CLOSE))
        except Exception as error:
            logger.warning("a connection was lost: %s", describe(error))
        _return_memory()

    def _speaks(self, spool: Spool) -> bool:
        opened = time.monotonic()
        while spool.waiting():
            patience = _GRACE if self.stopping else min(self._idle, limits.OPENING_SECONDS)
            if time.monotonic() - opened > patience:
                return False
        return not spool.exhausted


def _return_memory() -> None:
    """glibc keeps what each thread has freed, and a server would seem to grow for ever."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
