"""Calls of a user's function, which may raise or never return."""

import contextlib
import ctypes
import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint
from typing import Any

import torch
from torch import Tensor

from ...base import pacing
from ...base.errors import InputError, describe
from ...base.threads import WORKERS, Value

_POLL = 0.1  # seconds
_LAST_WORDS = 1.0  # seconds for an abandoned call to clean up, such as to end its program


class MethodHangs(InputError):
    """A call that was given up."""


@dataclass(frozen=True, eq=False)
class OwnMethod:
    """`function(kspace, encoding)` returns an image."""

    name: str
    function: Callable[[Any, Any], object]
    corrects_off_resonance: bool = True  # through its encoding
    # It need not be safe in threads, so images and maps of all scans take turns.
    _turn: threading.Semaphore = field(default_factory=threading.Semaphore, init=False)
    _waiting_images: list[None] = field(default_factory=list, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """A frame from `read` may go to another process, which takes its own turns."""
        return OwnMethod, (self.name, self.function, self.corrects_off_resonance)

    def run(
        self, work: Callable[[], Value], seconds: float, patience: float | None = None
    ) -> Value:
        """`work`, which calls the function, in a thread that is given up after `seconds`.

        Work for maps has a `patience`: the seconds after which it is given up if an image waits.
        """
        stop, result = threading.Event(), Future[Value]()

        def call() -> None:
            try:
                torch.get_num_threads()  # a thread's first call sets torch's default
                torch.set_num_threads(WORKERS)
                with pacing.Work(stop), torch.no_grad():
                    result.set_result(work())
            except BaseException as error:  # even sys.exit must cost only this frame
                result.set_exception(error)

        pacing.checkpoint()
        with self._taking_turn(is_image=patience is None):
            thread, started = threading.Thread(target=call, daemon=True), time.monotonic()
            thread.start()
            try:
                while not wait([result], _POLL).done:
                    pacing.raise_if_stopped()
                    taken = time.monotonic() - started
                    if taken > seconds:
                        raise MethodHangs(
                            f"the method {self.name} did not return within {seconds:.3g} s; the "
                            "limit is recon.timeout, and for maps noise_map.time_budget too"
                        )
                    if patience is not None and taken > patience and self._waiting_images:
                        raise MethodHangs(
                            f"the method {self.name} did not return within {taken:.3g} s, far "
                            "longer than for the image, and a later image was waiting"
                        )
            except BaseException:
                stop.set()
                _interrupt(thread)
                raise
        error = result.exception()
        # For want of GPU memory, the frame is tried again, and at last on the CPU.
        if error and not isinstance(error, torch.cuda.OutOfMemoryError):
            raise InputError(f"the method {self.name} failed: {describe(error)}") from error
        return result.result()

    @contextlib.contextmanager
    def _taking_turn(self, is_image: bool) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            with contextlib.ExitStack() as waiting:
                if is_image:
                    self._waiting_images.append(None)
                    waiting.callback(self._waiting_images.pop)
                held.enter_context(pacing.holding(self._turn))
            yield


def timed(function: Callable[[Tensor], Tensor], data: Tensor) -> tuple[Tensor, float]:
    """The image and its seconds. Within `run`, they leave out the wait for other images."""
    started = time.perf_counter()
    return function(data).detach(), time.perf_counter() - started


def _interrupt(thread: threading.Thread) -> None:
    """Raise `Stopped` at its next line of Python. An endless loop would slow all later frames."""
    if thread.ident and thread.is_alive():
        identifier, exception = ctypes.c_ulong(thread.ident), ctypes.py_object(pacing.Stopped)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(identifier, exception)
        thread.join(_LAST_WORDS)


@functools.cache
def installed(entry: EntryPoint) -> OwnMethod:
    try:
        return OwnMethod(entry.name.lower(), entry.load())
    except (Exception, SystemExit) as error:
        raise InputError(f"the method {entry.name} cannot be loaded: {describe(error)}") from error
