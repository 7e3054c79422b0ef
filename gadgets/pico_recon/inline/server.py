"""A listening socket, with a thread for each connection. It does not import torch.

The `gadgetron` package's `listen` is not used, since it binds every interface.
"""

import contextlib
import contextvars
import functools
import itertools
import logging
import select
import socket
import threading
import time
from collections.abc import Callable

from ..base import limits, log
from ..base.errors import InputError, describe
from ..base.memory import return_memory
from ..formats.mrd.messages import Message, pack
from .peer import Peer

logger = logging.getLogger(__name__)

Handler = Callable[[Peer], None]
_BACKLOG = 256
_POLL = 0.2  # seconds
# A peer that has sent no header and has been silent this long gives way, once the server is full
# or is stopping.
_GRACE = 2.0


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
        self._connections: dict[threading.Thread, Peer] = {}
        self._numbers = itertools.count(1)
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def start(self, handler: Handler) -> None:
        """Serve until `stopping` is set, then finish the connections that are open."""
        self._handler = handler
        self._started.set()
        while self._acceptor.is_alive():
            self._acceptor.join(_POLL)
        logger.info("stopping after %d open connections", self._count_open())
        while self._count_open():
            self._drop_silent_peers()
            time.sleep(_POLL)

    def _count_open(self) -> int:
        self._connections = {t: peer for t, peer in self._connections.items() if t.is_alive()}
        return len(self._connections)

    def _drop_silent_peers(self) -> None:
        for peer in self._connections.values():
            since = peer.spool.starved_since
            if not peer.has_opened and since and time.monotonic() - since > _GRACE:
                peer.gone.set()
                peer.close()

    def _accept(self) -> None:
        with self._listener:
            while True:
                if self._count_open() >= limits.CONNECTIONS:
                    self._drop_silent_peers()
                    time.sleep(_POLL)  # further peers wait in the backlog
                    continue
                # Read first, so that a peer which connected before the signal is still accepted.
                stopping = self.stopping
                try:
                    connection = self._listener.accept()[0]
                except BlockingIOError:
                    if stopping:
                        return
                    select.select([self._listener], [], [], _POLL)
                except OSError as error:
                    logger.warning("cannot accept a connection: %s", error)
                    self._drop_silent_peers()
                    time.sleep(_POLL)
                else:
                    contextvars.Context().run(self._begin, connection)

    def _begin(self, connection: socket.socket) -> None:
        log.connection.set(f"connection {next(self._numbers)}")
        peer = Peer(connection, self._idle)
        serve = functools.partial(contextvars.copy_context().run, self._serve, connection, peer)
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        self._connections[thread] = peer

    def _serve(self, connection: socket.socket, peer: Peer) -> None:
        try:
            with connection, contextlib.closing(peer):
                if self._speaks(peer):
                    self._started.wait()
                    assert self._handler is not None
                    self._handler(peer)
                    if not peer.gone.is_set():
                        peer.write(pack(Message.CLOSE))
        except Exception as error:
            logger.warning("the connection was lost: %s", describe(error))
        return_memory()

    def _speaks(self, peer: Peer) -> bool:
        deadline = time.monotonic() + min(self._idle, limits.OPENING_SECONDS)
        while peer.spool.waiting():
            if time.monotonic() > deadline:
                return False
        return not peer.spool.exhausted
