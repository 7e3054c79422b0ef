"""`./run benchmark`: speed against BART, sigpy and the paper's estimators, as one table."""

import argparse
import logging
import platform
from pathlib import Path

import torch

from pico_recon.base.threads import WORKERS
from pico_recon.commands.self_check import warm_up
from pico_recon.settings import Settings

from . import (
    archive,
    honesty,
    host,
    inline,
    long_scans,
    noise_estimate,
    product,
    report,
    scaling,
    site_scans,
    speed,
    true_repeats,
)
from .random_scans.run import random_scans

CASES = {
    case.__name__: case
    for case in (
        product.product,
        speed.cartesian,
        speed.spiral_2,
        speed.spiral_4,
        speed.golden_angle,
        speed.ge_spiral,
        speed.brain_tv,
        speed.brain_wavelet,
        speed.variable_density,
        speed.large_volume,
        speed.stack_of_stars,
        speed.radial_3d,
        speed.volume,
        speed.repetitions,
        speed.first_order_tv,
        site_scans.grappa,
        site_scans.epi_series,
        site_scans.multiband,
        site_scans.off_resonance,
        report.report,
        archive.two_workers,
        host.host_share,
        inline.images_first,
        scaling.growth,
        long_scans.long_scans,
        noise_estimate.noise_estimate,
        honesty.honesty,
        true_repeats.true_repeats,
        random_scans,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run benchmark", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, auto or cuda:N; peers use the CPU")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        metavar="CASE",
        help=", ".join(CASES),
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pico_recon").setLevel(logging.ERROR)
    device, _ = warm_up(Settings().updated({"device": arguments.device}))
    lines = [
        f"{device}, {WORKERS} threads, {platform.machine()}, torch {torch.__version__}\n",
        "| Case | pico-recon | Peer | Ratio | Target |",
        "|---|---|---|---|---|",
    ]
    print(*lines, sep="\n")
    for name in arguments.only:
        for row in CASES[name](speed.Bench(arguments.device, arguments.output)):
            print(row, flush=True)
            lines.append(str(row))
    (arguments.output / "benchmark.md").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
