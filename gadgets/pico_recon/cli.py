"""The `pico-recon` command. Commands import torch and the rest only when they run."""

import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType

from .base.compiler_thread import is_compiling
from .base.errors import InputError
from .base.garbage import not_collected
from .base.interrupts import TERMINATING
from .base.log import log_to_standard_error
from .base.pacing import Work
from .base.platforms import platform_warning
from .commands.arguments import parser

logger = logging.getLogger("pico_recon")

_KILLED_BY = 128  # plus the signal's number, as a shell reports it


class _Terminated(KeyboardInterrupt):
    """A signal that is to end a command in good order, as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def program() -> int:
    """`main`, in a process that does nothing else."""
    status = _run(None, _import_for_good)
    if is_compiling():  # it was stopped meanwhile, and an ordinary exit would unload LLVM under it
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(status)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done; 1 some frames failed and the rest were written; 2 bad input."""
    return _run(argv, importlib.import_module)


def _import_for_good(name: str) -> ModuleType:
    """Modules live as long as the process, so the collector need never look at them."""
    with not_collected():
        module = importlib.import_module(name)
        gc.freeze()
    return module


def _run(argv: Sequence[str] | None, import_module: Callable[[str], ModuleType]) -> int:
    arguments = parser().parse_args(argv)
    level = logging.DEBUG if arguments.verbose else logging.INFO
    is_server = arguments.command == "serve"
    log_to_standard_error(level, for_server=is_server)
    if warning := platform_warning():
        logger.warning("%s", warning)
    try:
        with _raising_on([signal.SIGTERM] if is_server else TERMINATING), Work():
            command = import_module("pico_recon.commands." + arguments.command.replace("-", "_"))
            return int(command.run(arguments))
    except (InputError, OSError) as error:
        logger.error("%s", error, exc_info=arguments.verbose)
        return 2
    except KeyboardInterrupt as stop:
        if str(stop):  # what was kept
            logger.error("%s", stop)
        return _KILLED_BY + (stop.number if isinstance(stop, _Terminated) else signal.SIGINT)


@contextlib.contextmanager
def _raising_on(signals: Sequence[int]) -> Iterator[None]:
    def terminate(number: int, _frame: object) -> None:
        raise _Terminated(number)

    if threading.current_thread() is not threading.main_thread():
        yield  # signals belong to the program that calls us
        return
    with contextlib.ExitStack() as stack:
        for number in signals:
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                stack.callback(signal.signal, number, signal.signal(number, terminate))
        yield
