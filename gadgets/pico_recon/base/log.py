"""Log lines: one plain line each, whatever a file's name or a peer's text holds."""

import contextvars
import logging
import sys

from .text import printable

# Set by the thread that serves a connection.
connection: contextvars.ContextVar[str] = contextvars.ContextVar("connection", default="server")


class _Lines(logging.Formatter):
    def __init__(self, for_server: bool) -> None:
        super().__init__()
        self._for_server = for_server

    def formatMessage(self, record: logging.LogRecord) -> str:
        line = f"{record.levelname}: {printable(record.message)}"
        if self._for_server:
            return f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S%z')} [{connection.get()}] {line}"
        return line


def log_to_standard_error(level: int, for_server: bool) -> None:
    """A server's lines also carry the time and the connection."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines(for_server))
    logger = logging.getLogger("pico_recon")
    logger.handlers[:] = [handler]
    logger.setLevel(level)
