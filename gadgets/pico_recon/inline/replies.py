"""Telling the operator, in the form that each kind of peer accepts."""

import logging
from typing import Protocol

from ..base.text import printable
from ..formats.mrd.messages import Message, Write, pack

logger = logging.getLogger(__name__)

_LISTED_ERRORS = 20


class Replies(Protocol):
    write: Write

    def log(self, level: int, text: str) -> None: ...

    def finish(self) -> None:
        """Called once the input has ended, just before CLOSE."""


class ChainReplies:
    """Gadgetron dies of TEXT, and its client of an ERROR during the scan: errors go last."""

    def __init__(self, write: Write) -> None:
        self.write = write
        self._errors: list[str] = []

    def log(self, level: int, text: str) -> None:
        logger.log(level, "%s", printable(text))
        if level >= logging.ERROR:
            self._errors.append(printable(text))

    def finish(self) -> None:
        if self._errors:
            listed, more = self._errors[:_LISTED_ERRORS], len(self._errors) - _LISTED_ERRORS
            text = "; ".join(listed + [f"and {more} more"] * (more > 0))
            self.write(pack(Message.ERROR, f"pico-recon: {text}".encode()))


class ClientReplies:
    """ERROR aborts Gadgetron's client, so everything is TEXT, in the form that FIRE parses."""

    def __init__(self, write: Write) -> None:
        self.write = write

    def log(self, level: int, text: str) -> None:
        logger.log(level, "%s", printable(text))
        line = f"{logging.getLevelName(level):<8} {printable(text)}\0"
        self.write(pack(Message.TEXT, line.encode()))

    def finish(self) -> None:
        """Nothing was held back."""
