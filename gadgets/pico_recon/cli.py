"""The `pico-recon` command. Commands import torch and the rest only when they run."""

import importlib
import logging
import sys
from collections.abc import Sequence

from .base.errors import InputError
from .commands.arguments import parser

logger = logging.getLogger("pico_recon")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done; 1 some frames failed and the rest were written; 2 bad input."""
    arguments = parser().parse_args(argv)
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.handlers[:] = [handler]
    logger.setLevel(logging.DEBUG if arguments.verbose else logging.INFO)
    try:
        module = ".commands." + arguments.command.replace("-", "_")
        command = importlib.import_module(module, __package__)
        return int(command.run(arguments))
    except (InputError, OSError) as error:
        logger.error("%s", error, exc_info=arguments.verbose)
        return 2
    except KeyboardInterrupt:
        return 130
