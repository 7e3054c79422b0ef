"""The options of `pico-recon report`. Nothing here is slow to import."""

import argparse
from pathlib import Path

from .numbers import number


def add_report_options(report: argparse.ArgumentParser) -> None:
    report.add_argument("input", type=Path, metavar="OUT.h5")
    report.add_argument(
        "-o", "--output", type=Path, metavar="PAGE.html", help="beside OUT.h5 if absent"
    )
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
