"""Telling the operator, in the form that each kind of peer accepts."""

import logging
from typing import Protocol

from ..base.text import printable
from ..formats.mrd.messages import Message, Write, pack

logger = logging.getLogger(__name__)

_LISTED_ERRORS = 20


class Replies(Protocol):
    def log(self, level: int, text: str) -> None:
        """To the server's log, and to the peer."""

    def tell(self, level: int, text: str) -> None:
        """To the peer alone, if it takes such messages."""

    def finish(self) -> None:
        """Called once the input has ended, just before CLOSE."""


class ChainReplies:
    """Gadgetron dies of TEXT, and its client of an ERROR during the scan: errors go last."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._errors: list[str] = []

    def log(self, level: int, text: str) -> None:
        logger.log(level, "%s", printable(text))
        self.tell(level, text)

    def tell(self, level: int, text: str) -> None:
        if level >= logging.ERROR:
            self._errors.append(printable(text))

    def finish(self) -> None:
        if self._errors:
            text = "; ".join(self._errors[:_LISTED_ERRORS])
            if len(self._errors) > _LISTED_ERRORS:
                text += f"; and {len(self._errors) - _LISTED_ERRORS} more"
            self._write(pack(Message.ERROR, f"pico-recon: {text}".encode()))


class ClientReplies:
    """ERROR aborts Gadgetron's client, so everything is TEXT, in the form that FIRE parses."""

    def __init__(self, write: Write) -> None:
        self._write = write

    def log(self, level: int, text: str) -> None:
        logger.log(level, "%s", printable(text))
        self.tell(level, text)

    def tell(self, level: int, text: str) -> None:
        line = f"{logging.getLevelName(level):<8} {printable(text)}\0"
        self._write(pack(Message.TEXT, line.encode()))

    def finish(self) -> None:
        """Nothing was held back."""
