"""`pico-recon report`: a page, JSON and pictures from the output of `recon`."""

import dataclasses
import datetime
import json
import logging
from argparse import Namespace
from pathlib import Path

from ..analysis.repeats.judgement import outcome_of
from ..analysis.report.baseline import compare, read_baseline
from ..analysis.report.contents import read_contents
from ..analysis.report.figures import channels_png, frames_png
from ..analysis.report.limits import Limits
from ..analysis.report.page import html_page
from ..analysis.report.statistics import Channels
from ..analysis.report.title import Title
from ..analysis.report.verdict import Verdict, verdict_on
from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from ..base.text import printable
from ..formats.mrd.saved import read_frames
from ..formats.output_names import has_ending, make_folder, names_a_format
from .report_options import allowed_changes

logger = logging.getLogger("pico_recon")

_FRAME_PICTURE = "frame_{:04d}.png"


def run(arguments: Namespace) -> int:
    source = arguments.input
    inputs = [source, arguments.baseline] if arguments.baseline else [source]
    page = _page(arguments)
    for target in _targets(page, arguments):
        check_target(target, arguments.overwrite, inputs)
    _check_ending(page, (".html", ".htm"))
    if arguments.json:
        _check_ending(arguments.json, (".json", ".txt"))
    if arguments.max_change and not arguments.baseline:
        raise InputError("--max-change needs --baseline")
    baseline = read_baseline(arguments.baseline) if arguments.baseline else None

    contents = read_contents(source, arguments.inverse_g)
    limits = Limits(arguments.snr_floor, arguments.g_ceiling)
    changes = compare(contents, baseline, allowed_changes(arguments)) if baseline else None
    verdict = verdict_on(contents, limits, changes)
    today = datetime.date.today()
    title = Title.of(contents.scan, today, baseline)
    figures = {
        "title": str(title),
        "date": today.isoformat(),
        "verdict": dataclasses.asdict(verdict),
        "frames": [dataclasses.asdict(frame) for frame in contents.frames],
        "channels": dataclasses.asdict(contents.channels) if contents.channels else None,
        "snr_floor": limits.snr_floor,
        "g_ceiling": limits.g_ceiling,
        "failures": verdict.failures,
        "notes": contents.notes,
        "scan": contents.scan,
        "repeats": [dataclasses.asdict(r) | {"outcome": outcome_of(r)} for r in contents.repeats],
        "changes": [dataclasses.asdict(change) for change in changes.changes] if changes else [],
    }

    files = [(page, html_page(contents, limits, changes, verdict, title).encode())]
    if arguments.json == Path("-"):
        print(json.dumps(figures, indent=1))
    elif arguments.json:
        files.append((arguments.json, json.dumps(figures, indent=1).encode()))
    if arguments.png:
        arguments.png.mkdir(parents=True, exist_ok=True)
        pictures = _pictures(source, contents.channels, arguments.inverse_g)
        files += [(arguments.png / name, png) for name, png in pictures.items()]
    write_all(files, arguments.overwrite, inputs)
    logger.info("wrote %s", page)
    _log(verdict)
    return 1 if verdict.failures else 0


def _log(verdict: Verdict) -> None:
    """In the order of the page."""
    doubted = verdict.repetitions.raises_doubt
    level = logging.WARNING if verdict.grade == "bad" else logging.INFO
    logger.log(logging.ERROR if verdict.failures else level, "%s", verdict.headline)
    for text in verdict.failures:
        logger.error("%s", printable(text))
    if verdict.repetitions.text not in verdict.failures:
        logger.log(logging.WARNING if doubted else logging.INFO, "%s", verdict.repetitions.text)
    for text in verdict.caveats:
        logger.warning("%s", printable(text))


def _page(arguments: Namespace) -> Path:
    name = f"{arguments.input.stem}.html"
    page: Path = arguments.output or arguments.input.with_name(name)
    if arguments.output_is_folder or (arguments.output and page.is_dir()):
        make_folder(page)
        return page / name
    return page


def _check_ending(path: Path, endings: tuple[str, ...]) -> None:
    if names_a_format(path) and not has_ending(path, endings):
        raise InputError(f"{path} names another format than it would hold; end it in {endings[0]}")


def _targets(page: Path, arguments: Namespace) -> list[Path]:
    """Those that are known before any work. Every report with pictures has the first."""
    targets = [page]
    if arguments.json and arguments.json != Path("-"):
        targets.append(arguments.json)
    if arguments.png and arguments.png.is_dir():
        targets.append(arguments.png / _FRAME_PICTURE.format(0))
    return targets


def _pictures(source: Path, channels: Channels | None, inverse_g: bool) -> dict[str, bytes]:
    pictures = {
        _FRAME_PICTURE.format(number): frames_png({"": frame}, inverse_g)
        for number, frame in enumerate(read_frames(source))
    }
    if channels:
        pictures["channels.png"] = channels_png(channels)
    return pictures
