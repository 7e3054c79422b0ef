"""The options of `pico-recon open-recon`. Nothing here is slow to import."""

import argparse
from pathlib import Path


def add_open_recon_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("image", type=Path, metavar="IMAGE.tar", help="from docker save")
    command.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="this one if absent"
    )
    command.add_argument(
        "--vendor", default="PICO", metavar="NAME", help="who provides the package (%(default)s)"
    )
    command.add_argument("--overwrite", action="store_true", help="replace existing output")
