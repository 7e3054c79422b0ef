"""The options of `pico-recon compare`. Nothing here is slow to import."""

import argparse
import re
from fractions import Fraction
from pathlib import Path

from ..base.limits import SIMULTANEOUS_SLICES
from .numbers import number

MAX_TRIALS = 40
_LATTICE = re.compile(r"([1-9]\d{0,3})[xX×]([1-9]\d{0,3})(?:\+(\d{1,4}))?", re.ASCII)
_SHARE = re.compile(r"\d{1,4}/[1-9]\d{0,3}", re.ASCII)


def add_compare_options(compare: argparse.ArgumentParser) -> None:
    compare.add_argument(
        "input", type=Path, metavar="IN", help="raw data, in any format that recon reads"
    )
    compare.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="IN_compare if absent")
    compare.add_argument(
        "--accelerate",
        type=_acceleration,
        nargs="+",
        metavar="R",
        help="numbers, or lattices such as 2x3+1: along y, along z (x in 2D), and the CAIPI shift; "
        "by default 1 2 3 4, or 1 with --lambdas, --multiband or --try-sequence",
    )
    compare.add_argument(
        "--pattern",
        choices=("lines", "partitions", "poisson"),
        default="lines",
        help="what a plain number skips; lines are also interleaves and spokes (%(default)s)",
    )
    compare.add_argument(
        "--best",
        type=int,
        choices=range(1, MAX_TRIALS),
        metavar="R",
        help="rank every lattice of this acceleration by its worst g in the object",
    )
    compare.add_argument(
        "--multiband",
        type=int,
        nargs="+",
        choices=range(1, SIMULTANEOUS_SLICES + 1),
        metavar="SLICES",
        help="how many of the scan's slices to excite together",
    )
    compare.add_argument(
        "--multiband-shift",
        type=_share,
        nargs="+",
        metavar="SHARE",
        help="the CAIPI shift between slices, as a share of the field of view such as 1/3; "
        "1 / (SLICES × R) if absent",
    )
    compare.add_argument(
        "--try-sequence",
        type=Path,
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE.seq",
        help="predict the maps of a Pulseq sequence on this scan's coils and object",
    )
    compare.add_argument(
        "--lambdas", type=number, nargs="+", metavar="LAMBDA", help="values of recon.lambda"
    )
    compare.add_argument(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help="values of recon.method, beside any --method",
    )
    compare.add_argument(
        "--snr-floor",
        type=number,
        metavar="SNR",
        help="name the best trial that keeps this median",
    )
    compare.add_argument(
        "--error-ceiling",
        type=number,
        metavar="FRACTION",
        help="name the best trial whose image error is within this, such as 0.1",
    )
    compare.set_defaults(regions=None, basis=None)
    compare.add_argument(
        "--probe-reference", action="store_true", help="also give g as the paper does"
    )
    compare.add_argument(
        "--frame", type=int, default=0, metavar="N", help="which frame to use, counted from 0"
    )


def _acceleration(text: str) -> float | tuple[int, int, int]:
    """A factor; or a lattice's steps in both directions, and its shift."""
    if lattice := _LATTICE.fullmatch(text):
        along_y, across, shift = map(int, lattice.groups("0"))
        if shift >= across:
            raise argparse.ArgumentTypeError(f"the CAIPI shift of {text} must be below {across}")
        return along_y, across, shift
    try:
        return number(text)
    except argparse.ArgumentTypeError:
        message = f"{text!r} is not a number of 1 or more, or a lattice such as 2x3+1"
        raise argparse.ArgumentTypeError(message) from None


def _share(text: str) -> float:
    share = float(Fraction(text)) if _SHARE.fullmatch(text) else number(text)
    if share > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is more than the field of view; 1/3 is a third")
    return share
