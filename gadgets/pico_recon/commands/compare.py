"""`pico-recon compare`: g, SNR and image error for other accelerations, λ and methods."""

import csv
import io
import itertools
import logging
import math
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..analysis.compare.figure import comparison_png
from ..analysis.compare.patterns import Undersampled
from ..analysis.compare.study import Study, Trial, best
from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from ..formats.readers import open_scan
from ..pipeline.coil_maps import values_of
from ..pipeline.frames import ScanFrames
from ..settings import BUILT_IN_METHODS
from .archive.table import cell
from .options import input_files
from .progress import progress
from .replay import Replay

logger = logging.getLogger("pico_recon")

_MAX_TRIALS = 40
_LARGE_ERROR = 0.1  # the images of clean scans have errors of 0.02 to 0.08
_USUAL_FACTORS = (1.0, 2.0, 3.0, 4.0)


def run(arguments: Namespace) -> int:
    replay = Replay.of(arguments)
    settings, maps = replay.settings, replay.coil_maps
    if settings.noise_map.estimator == "none":
        raise InputError("compare sets maps side by side, so noise_map.estimator cannot be none")
    if (arguments.error_ceiling or 0) >= 1:
        raise InputError("--error-ceiling is a fraction, such as 0.1 for 10%")
    factors = sorted(set(arguments.accelerate or ([1.0] if arguments.lambdas else _USUAL_FACTORS)))
    lambdas = sorted(set(arguments.lambdas)) if arguments.lambdas else [settings.recon.lambda_]
    for lambda_ in lambdas:
        settings.updated({"recon.lambda": lambda_})  # raises for a bad value before any work
    for method in arguments.methods or ():
        settings.updated({"recon.method": method})
    is_chosen = arguments.method or arguments.method_command or not arguments.methods
    chosen = [settings.recon.method] if is_chosen else []
    methods = list(dict.fromkeys([*map(str.lower, arguments.methods or ()), *chosen]))
    plan = [
        (method, factor, lambda_)
        for factor, method, lambda_ in itertools.product(factors, methods, lambdas)
        # Beside other methods, rss stands for the full scan.
        if method != "rss" or len(methods) == 1 or (factor, lambda_) == (factors[0], lambdas[0])
        if method in BUILT_IN_METHODS or lambda_ == lambdas[0]  # a user's method takes no λ
    ]
    planned, names_methods = len(plan), bool(arguments.methods)
    if factors[0] < 1 or planned > _MAX_TRIALS:
        raise InputError(f"R must be at least 1, and there may be {_MAX_TRIALS} trials at most")
    folder = arguments.output or Path(f"{arguments.input.stem}_compare")
    inputs = [arguments.input, *input_files(arguments)]
    table, picture = folder / "compare.csv", folder / "compare.png"
    if folder.exists():
        for target in (table, picture):
            check_target(target, arguments.overwrite, inputs)

    with open_scan(arguments.input, replay.options) as scan:
        # The full image is SENSE's, so calibration lines are needed whatever the method.
        frames = ScanFrames(
            scan,
            settings,
            maps is None or "grappa" in methods,
            replay.noise,
            field_map=replay.field_map,
            coil_maps=maps,
        )
        full = frames.prepare_one(arguments.frame)
    study = Study(full, settings, values_of(maps), replay.own_method)
    trials: list[Trial] = []
    for method, factor, lambda_ in plan:
        try:
            with progress(planned, "trial") as bar:
                bar.update(len(trials))
                pattern = Undersampled(factor, arguments.pattern, settings.seed)
                trials.append(study.trial(method, pattern, lambda_, arguments.probe_reference))
        except InputError as error:
            shown = "default" if lambda_ is None else lambda_
            logger.error("%s, R = %g, λ = %s: %s", method, factor, shown, error)
            continue
        cells = _cells(trials[-1], names_methods)
        if len(trials) == 1:
            _print_row(cells.keys())
        _print_row(cells.values())
    if not trials:
        raise InputError("no trial could be reconstructed")
    for warning in dict.fromkeys(warning for trial in trials for warning in trial.warnings):
        logger.warning("%s", warning.text)

    heading = list(_cells(trials[0], names_methods))
    rows = [heading, *(list(_cells(trial, names_methods).values()) for trial in trials)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    folder.mkdir(parents=True, exist_ok=True)
    png = comparison_png(trials, arguments.snr_floor)
    write_all([(table, text.getvalue().encode()), (picture, png)], arguments.overwrite, inputs)
    logger.info("wrote %s and %s", table, picture)
    limits_kept = True
    wants_advice = arguments.snr_floor is not None or arguments.error_ceiling is not None
    if wants_advice and study.reference_warning:
        print("No advice: the reference image is faulty, so a trial's cost is unknown.")
        limits_kept = False
    elif wants_advice:
        swept = len(lambdas) > 1 and len(methods) == 1
        limits_kept = _advise(trials, arguments.snr_floor, arguments.error_ceiling, swept)
    return 0 if limits_kept and len(trials) == planned else 1


def _cells(trial: Trial, with_method: bool) -> dict[str, str]:
    figures = {
        "R": trial.acceleration,
        "lambda": trial.lambda_,
        "g_median": trial.g.median,
        "g_p95": trial.g.p95,
        "g_max": trial.g.max,
        **({"g_probed": trial.probed_g.median} if trial.probed_g else {}),
        "response": trial.response.median if trial.response else math.nan,
        "snr_median": trial.snr.median,
        "image_error": trial.image_error,
        "map_error": trial.map_error,
    }
    cells = {name: f"{value:.4g}" for name, value in figures.items()}
    return {"method": cell(trial.method), **cells} if with_method else cells


def _print_row(cells: Iterable[str]) -> None:
    print(*(f"{cell:>11}" for cell in cells), flush=True)


def _advise(trials: list[Trial], floor: float | None, ceiling: float | None, swept: bool) -> bool:
    """Print the best trial with its costs, and return whether any keeps the limits.

    `floor` is for the SNR, and `ceiling` for the image error. `swept` is whether several values of
    λ were tried with one method.
    """
    limits = [] if floor is None else [f"a median SNR of {floor:g}"]
    if ceiling is not None:
        limits.append(f"an image error within {100 * ceiling:g}%")
    kept = "keeps " + " and ".join(limits)
    chosen = best(trials, floor or 0, math.inf if ceiling is None else ceiling)
    if chosen is None:
        print(f"No trial {kept}.")
        return False
    if ceiling is None and chosen.image_error > _LARGE_ERROR:
        logger.warning("the advice below costs much of the image; --error-ceiling limits that")
    choice = f"The largest R that {kept} is {chosen.acceleration:g}"
    if swept:
        choice = f"At R = {chosen.acceleration:g}, the smallest λ that {kept} is {chosen.lambda_:g}"
    if len({trial.method for trial in trials}) > 1:
        choice += f", by {chosen.method}"
    cost = f"an image error of {chosen.image_error:.1%}"
    if chosen.response:
        cost += f" and a median response of {chosen.response.median:.2f}"
    print(f"{choice}: SNR {chosen.snr.median:.4g}, for {cost}.")
    return True
