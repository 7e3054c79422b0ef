"""The `pico-recon` command. Commands import torch and the rest only when they run."""

import contextlib
import importlib
import logging
import signal
import threading
from collections.abc import Iterator, Sequence

from .base.errors import InputError
from .base.log import log_to_standard_error
from .base.pacing import Work
from .commands.arguments import parser

logger = logging.getLogger("pico_recon")

_KILLED_BY = 128  # plus the signal's number, as a shell reports it


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is to clean up as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done; 1 some frames failed and the rest were written; 2 bad input."""
    arguments = parser().parse_args(argv)
    level = logging.DEBUG if arguments.verbose else logging.INFO
    log_to_standard_error(level, for_server=arguments.command == "serve")
    try:
        with _raising_on_sigterm(), Work():
            module = ".commands." + arguments.command.replace("-", "_")
            command = importlib.import_module(module, __package__)
            return int(command.run(arguments))
    except (InputError, OSError) as error:
        logger.error("%s", error, exc_info=arguments.verbose)
        return 2
    except _Terminated:
        return _KILLED_BY + signal.SIGTERM
    except KeyboardInterrupt:
        return _KILLED_BY + signal.SIGINT


@contextlib.contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    def terminate(*_signal: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield  # signals belong to the program that calls us
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
