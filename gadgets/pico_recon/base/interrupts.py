"""Holding back Ctrl-C and SIGTERM while a result is being written."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

# `timeout` sends its signal twice, and people press twice. A later signal means "at once".
_ONE_REQUEST_SECONDS = 2.0

# Besides Ctrl-C: a batch system's time limit, and a terminal that closes, which Windows lacks.
TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_Handler = Callable[[int, FrameType | None], Any]


class HeldSignals:
    """A context in which the handlers of these signals run only in `let_through`, or at its end."""

    def __init__(self) -> None:
        self._handlers: dict[int, _Handler] = {}
        self._held: int | None = None
        self._first_at: float | None = None
        self._is_open = False
        self._raised: BaseException | None = None

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():  # no other gets signals
            for number in (signal.SIGINT, *TERMINATING):
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, *_error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        self._deliver()

    @contextlib.contextmanager
    def let_through(self) -> Iterator[None]:
        """What a handler raises comes out, even if a library's callback swallows or changes it."""
        self._raised = None
        try:
            self._is_open = True
            self._deliver()
            yield
        finally:
            self._is_open = False
            if self._raised:
                raise self._raised

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        now = time.monotonic()
        if self._first_at is None:
            self._first_at, self._held = now, number
            if self._is_open:
                self._deliver()
        elif now > self._first_at + _ONE_REQUEST_SECONDS:
            self._held = number
            self._deliver()

    def _deliver(self) -> None:
        number, self._held = self._held, None
        if number is not None:
            try:
                self._handlers[number](number, None)
            except BaseException as error:
                self._raised = error
                raise
