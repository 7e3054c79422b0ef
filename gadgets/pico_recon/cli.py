"""The `pico-recon` command. Commands import torch and the rest only when they run."""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from .commands.options import CHAIN_PORT, CLIENT_PORT
from .errors import InputError
from .limits import IDLE_SECONDS

logger = logging.getLogger("pico_recon")

_LOOPBACK = "127.0.0.1"


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done; 1 some frames failed and the rest were written; 2 bad input."""
    arguments = _parser().parse_args(argv)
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

    serve = add("serve", "answer Gadgetron's <connect>, or MRD clients, and stay warm")
    serve.add_argument("--host", default=_LOOPBACK, help="the address to bind (%(default)s)")
    serve.add_argument(
        "--port", type=int, metavar="N", help=f"{CHAIN_PORT}, or {CLIENT_PORT} with --standalone"
    )
    serve.add_argument("--standalone", action="store_true", help="speak MRD to clients directly")
    serve.add_argument(
        "--max-scans", type=int, default=4, metavar="N", help="computed at once (%(default)s)"
    )
    serve.add_argument(
        "--idle-timeout",
        type=float,
        default=IDLE_SECONDS,
        metavar="SECONDS",
        help="of silence before a connection is ended (%(default)s)",
    )
    _add_settings(serve)

    health = add("health", "ask a server whether it is ready")
    health.add_argument("--host", default=_LOOPBACK)
    health.add_argument("--port", type=int, default=CHAIN_PORT, metavar="N")

    chains = add("install-chains", "copy the chains into a Gadgetron installation")
    chains.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="found if absent")
    chains.add_argument("--preset", default="default", metavar="NAME", help="for the chains to use")
    _add_overwrite(chains)

    add("doctor", "print versions and devices, and check each GPU against the CPU")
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
