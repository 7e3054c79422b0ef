"""`pico-recon compare`: g, SNR and image error for other samplings, λ and methods."""

import csv
import io
import logging
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..analysis.compare.coil_figure import coil_figure
from ..analysis.compare.page import html_page
from ..analysis.compare.patterns import Pattern
from ..analysis.compare.saved_maps import save_arrays, save_ismrmrd
from ..analysis.compare.study import Study, Trial, WorstG
from ..analysis.compare.table import cells, csv_rows
from ..analysis.compare.trials_figure import comparison_png
from ..analysis.compare.verdict import Limits, Verdict, judge
from ..base.errors import InputError
from ..base.safe_files import check_target, publish, staging
from ..formats.readers import open_scan
from ..pipeline.coil_maps import values_of
from ..pipeline.frames import ScanFrames
from .archive.table import cell
from .compare_plan import Planned, plan
from .options import input_files
from .progress import progress
from .replay import Replay

logger = logging.getLogger("pico_recon")

_TABLE, _PAGE, _PNG, _PDF = "compare.csv", "compare.html", "compare.png", "compare.pdf"
_TRIALS_PNG, _ARRAYS, _ISMRMRD = "trials.png", "maps.npz", "maps.h5"
_FILES = (_TABLE, _PNG, _PDF, _TRIALS_PNG, _ARRAYS, _ISMRMRD, _PAGE)


def run(arguments: Namespace) -> int:
    replay = Replay.of(arguments)
    settings, maps = replay.settings, replay.coil_maps
    if settings.noise_map.estimator == "none":
        raise InputError("compare sets maps side by side, so noise_map.estimator cannot be none")
    if (arguments.error_ceiling or 0) >= 1:
        raise InputError("--error-ceiling is a fraction, such as 0.1 for 10%")
    planned = plan(arguments, settings)
    folder = arguments.output or Path(f"{arguments.input.stem}_compare")
    inputs = [arguments.input, *input_files(arguments), *arguments.try_sequence]
    if folder.exists():
        for name in _FILES:
            check_target(folder / name, arguments.overwrite, inputs)

    with open_scan(arguments.input, replay.options) as scan:
        # The full image is SENSE's, so calibration lines are needed whatever the method.
        frames = ScanFrames(
            scan,
            settings,
            maps is None or any(one.method == "grappa" for one in planned),
            replay.noise,
            field_map=replay.field_map,
            coil_maps=maps,
        )
        chosen = frames.prepare_one(arguments.frame, with_slices=bool(arguments.multiband))
    study = Study(chosen, settings, values_of(maps), replay.own_method)
    trials, worst_g, failures = _run_trials(study, planned, arguments)
    verdict = judge(trials, worst_g, Limits(arguments.snr_floor, arguments.error_ceiling))

    folder.mkdir(parents=True, exist_ok=True)
    with staging(folder / _PAGE) as hidden:
        _write_findings(hidden, study, verdict, failures, bool(arguments.methods))
        in_order = [row.trial for row in verdict.rows]
        save_arrays(hidden / _ARRAYS, in_order, study.object)
        save_ismrmrd(hidden / _ISMRMRD, in_order, chosen.label, frames.header, scan.document)
        publish([(hidden / name, folder / name) for name in _FILES], arguments.overwrite, inputs)
    logger.info("wrote %s, with the table, the figures and the maps beside it", folder / _PAGE)
    for advice in verdict.advice:
        if advice.caveat:
            logger.warning("%s", advice.caveat)
        print(advice.text)
    return 0 if not failures and all(advice.row for advice in verdict.advice) else 1


def _run_trials(
    study: Study, planned: list[Planned], arguments: Namespace
) -> tuple[list[Trial], dict[Pattern, WorstG], list[str]]:
    """The trials, the worst classical g of the patterns that are ranked, and why others failed."""
    trials: list[Trial] = []
    worst_g: dict[Pattern, WorstG] = {}
    failures: list[str] = []
    for number, one in enumerate(planned):
        try:
            with progress(len(planned), "trial") as bar:
                bar.update(number)
                trial = study.trial(one.method, one.pattern, one.lambda_, arguments.probe_reference)
                if one.is_ranked and one.pattern not in worst_g:
                    worst_g[one.pattern] = study.worst_classical_g(trial)
        except InputError as error:
            failures.append(f"{one}: {error}")
            logger.error("%s", failures[-1])
            continue
        row = cells(trial, bool(arguments.methods))
        if not trials:
            _print_row(row.keys())
        _print_row(map(cell, row.values()))
        trials.append(trial)
    if not trials:
        raise InputError("no trial could be reconstructed")
    for warning in dict.fromkeys(warning for trial in trials for warning in trial.warnings):
        logger.warning("%s", warning.text)
    return trials, worst_g, failures


def _print_row(row: Iterable[str]) -> None:
    print(*(f"{text:>11}" for text in row), flush=True)


def _write_findings(
    folder: Path, study: Study, verdict: Verdict, failures: list[str], with_method: bool
) -> None:
    rows, table = csv_rows(verdict.rows, with_method), io.StringIO()
    writer = csv.DictWriter(table, rows[0], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            row | {name: cell(row[name]) for name in row.keys() & {"method", "pattern"}}
        )
    (png, pdf), trials_png = coil_figure(study, verdict.rows), comparison_png(verdict)
    contents = {
        _TABLE: table.getvalue().encode(),
        _PNG: png,
        _PDF: pdf,
        _TRIALS_PNG: trials_png,
        _PAGE: html_page(study, verdict, failures, png, trials_png).encode(errors="replace"),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
