"""`pico-recon compare`: g, SNR and image error for other accelerations and regularisation."""

import itertools
import logging
from argparse import Namespace
from pathlib import Path

from ..analysis.compare.figure import comparison_png
from ..analysis.compare.study import Study, Trial, best
from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from ..formats.readers import open_scan, read_coil_maps, read_noise
from ..pipeline import Pipeline
from .options import input_files, settings_from

logger = logging.getLogger("pico_recon")

_MAX_TRIALS = 40
_USUAL_FACTORS = (1.0, 2.0, 3.0, 4.0)


def run(arguments: Namespace) -> int:
    settings = settings_from(arguments)
    factors = sorted(set(arguments.accelerate or ([1.0] if arguments.lambdas else _USUAL_FACTORS)))
    weights = sorted(set(arguments.lambdas)) if arguments.lambdas else [settings.recon.lambda_]
    for weight in weights:
        settings.updated({"recon.lambda": weight})
    if factors[0] < 1 or len(factors) * len(weights) > _MAX_TRIALS:
        raise InputError(f"R must be at least 1, and there may be {_MAX_TRIALS} trials at most")
    folder = arguments.output or Path(f"{arguments.input.stem}_compare")
    inputs = [arguments.input, *input_files(arguments)]
    table, picture = folder / "compare.csv", folder / "compare.png"
    for target in (table, picture) if folder.exists() else ():
        check_target(target, arguments.overwrite, inputs)

    noise = read_noise(arguments.noise) if arguments.noise else None
    maps = read_coil_maps(arguments.coil_maps) if arguments.coil_maps else None
    with open_scan(arguments.input) as scan:
        full = Pipeline(scan, settings, noise, maps).prepared(arguments.frame)
    study = Study(full, settings, maps, arguments.pattern)
    trials: list[Trial] = []
    for factor, weight in itertools.product(factors, weights):
        try:
            trials.append(study.trial(factor, weight, arguments.probe_reference))
        except InputError as error:
            logger.error(
                "R = %g, λ = %s: %s", factor, "default" if weight is None else weight, error
            )
            continue
        _print_row(trials[-1], heading=len(trials) == 1)
    if not trials:
        raise InputError("no trial could be reconstructed")
    for warning in dict.fromkeys(warning for trial in trials for warning in trial.warnings):
        logger.warning("%s", warning.text)

    rows = [_cells(trials[0]), *(_cells(trial).values() for trial in trials)]
    csv = "".join(",".join(row) + "\n" for row in rows).encode()
    folder.mkdir(parents=True, exist_ok=True)
    png = comparison_png(trials, arguments.snr_floor)
    write_all([(table, csv), (picture, png)], arguments.overwrite, inputs)
    logger.info("wrote %s and %s", table, picture)
    kept = arguments.snr_floor is None or _advise(trials, arguments.snr_floor, len(weights) > 1)
    return int(not kept or len(trials) < len(factors) * len(weights))


def _cells(trial: Trial) -> dict[str, str]:
    figures = {
        "R": trial.acceleration,
        "lambda": trial.weight,
        "g_median": trial.g.median,
        "g_p95": trial.g.p95,
        "g_max": trial.g.max,
        **({"g_probed": trial.probed_g.median} if trial.probed_g else {}),
        "snr_median": trial.snr.median,
        "image_error": trial.image_error,
        "map_error": trial.map_error,
    }
    return {name: f"{value:.4g}" for name, value in figures.items()}


def _print_row(trial: Trial, heading: bool) -> None:
    cells = _cells(trial)
    for row in (cells, cells.values())[not heading :]:
        print(*(f"{cell:>11}" for cell in row), flush=True)


def _advise(trials: list[Trial], floor: float, swept: bool) -> bool:
    chosen = best(trials, floor)
    if chosen is None:
        print(f"No trial keeps a median SNR of {floor:g}.")
        return False
    choice = f"The largest R that keeps a median SNR of {floor:g} is {chosen.acceleration:g}"
    if swept:
        choice = f"At R = {chosen.acceleration:g}, the smallest λ that keeps a median SNR of "
        choice += f"{floor:g} is {chosen.weight:g}"
    print(f"{choice}: SNR {chosen.snr.median:.4g}, for an image error of {chosen.image_error:.1%}.")
    return True
