"""The `pico-recon` command. Commands import torch and the rest only when they run."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from .errors import InputError

logger = logging.getLogger("pico_recon")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done; 1 some frames failed and the rest were written; 2 bad input."""
    arguments = _parser().parse_args(argv)
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    logger.handlers[:] = [handler]
    logger.setLevel(logging.DEBUG if arguments.verbose else logging.INFO)
    try:
        command = importlib.import_module(f".commands.{arguments.command}", __package__)
        return int(command.run(arguments))
    except (InputError, OSError) as error:
        logger.error("%s", error, exc_info=arguments.verbose)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pico-recon", description="MRI reconstruction with g-factor, SNR and noise maps."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("-v", "--verbose", action="store_true", help="log details")
        return command

    demo = add("demo", "simulate and reconstruct a Cartesian and a spiral scan")
    demo.add_argument("-o", "--output", type=Path, default=Path("pico-demo"), metavar="FOLDER")

    recon = add("recon", "reconstruct ISMRMRD raw data, with maps")
    recon.add_argument("input", type=Path, metavar="IN")
    recon.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    _add_overwrite(recon)
    _add_settings(recon)
    _add_calibration(recon)
    return parser


def _add_overwrite(command: argparse.ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace existing output")


def _add_settings(command: argparse.ArgumentParser) -> None:
    command.add_argument("--preset", metavar="NAME", help="start from a preset")
    command.add_argument("--config", type=Path, metavar="FILE.yaml", help="then apply this file")
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="then apply this setting"
    )


def _add_calibration(command: argparse.ArgumentParser) -> None:
    command.add_argument("--noise", type=Path, metavar="NOISE.h5", help="a separate noise scan")
    command.add_argument(
        "--coil-maps", type=Path, metavar="MAPS.npy", help="complex (coil, [z,] y, x)"
    )
