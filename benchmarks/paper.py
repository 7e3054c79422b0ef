"""`./run paper`: the experiments of Dalmaz et al. on small simulated data, against exact maps."""

import argparse
import logging
import time
from pathlib import Path

from . import paper_linear, paper_tv

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        paper_linear.cartesian,
        paper_linear.spirals,
        paper_linear.probe_families,
        paper_linear.shrinkage,
        paper_tv.efficiency,
        paper_tv.noise_sweep,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="./run paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pico_recon").setLevel(logging.ERROR)
    started, lines = time.perf_counter(), []
    for name in arguments.only:
        for line in (f"\n## {name}\n", *EXPERIMENTS[name](arguments.output)):
            print(line, flush=True)
            lines.append(line)
    print(f"\n{time.perf_counter() - started:.0f} s")
    (arguments.output / "paper.md").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
