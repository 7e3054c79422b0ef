"""The options of `pico-recon report`. Nothing here is slow to import."""

import argparse
from pathlib import Path

from ..formats.output_names import OutputOption
from .numbers import number

COMPARED = ("snr", "g", "noise")
# Two noise scans of 4,096 samples differ by about 1% in a channel's level, so chance does not reach
# this. It is no clinical standard.
DEFAULT_CHANGE = 10.0  # per cent


def add_report_options(report: argparse.ArgumentParser) -> None:
    report.add_argument("input", type=Path, metavar="OUT.h5", help="an ISMRMRD output of recon")
    report.add_argument(
        "-o", "--output", action=OutputOption, metavar="PAGE.html", help="beside OUT.h5 if absent"
    )
    report.set_defaults(output_is_folder=False)
    report.add_argument(
        "--json", type=Path, metavar="FILE", help="the figures too; - to print them"
    )
    report.add_argument("--png", type=Path, metavar="FOLDER", help="the pictures too")
    report.add_argument("--inverse-g", action="store_true", help="show 1/g")
    report.add_argument(
        "--snr-floor",
        type=number,
        metavar="SNR",
        help="exit with 1 if a frame's median is below it",
    )
    report.add_argument(
        "--g-ceiling",
        type=number,
        metavar="G",
        help="exit with 1 if a frame's 95th percentile is above it",
    )
    report.add_argument(
        "--baseline",
        type=Path,
        metavar="FILE",
        help="the JSON of an earlier report; exit with 1 if SNR, g or a channel's noise changed",
    )
    report.add_argument(
        "--max-change",
        type=_allowed_change,
        action="append",
        default=[],
        metavar="[NAME=]PERCENT",
        help=f"from the baseline, for snr, g, noise or all three ({DEFAULT_CHANGE:g})",
    )


def allowed_changes(arguments: argparse.Namespace) -> dict[str, float]:
    """In per cent, for each of COMPARED. A named limit comes before a general one."""
    given = dict(arguments.max_change)
    return {name: given.get(name, given.get("", DEFAULT_CHANGE)) for name in COMPARED}


def _allowed_change(text: str) -> tuple[str, float]:
    name, _, percent = text.rpartition("=")
    if name and name not in COMPARED:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(COMPARED)}")
    return name, number(percent.removesuffix("%"))
