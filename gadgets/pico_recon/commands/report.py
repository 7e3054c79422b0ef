"""`pico-recon report`: a page, JSON and pictures from the output of `recon`."""

import dataclasses
import json
import logging
from argparse import Namespace
from pathlib import Path

from ..analysis.report.figures import channels_png, frames_png
from ..analysis.report.page import html_page
from ..analysis.report.statistics import channel_figures, failures, frame_figures
from ..base.safe_files import check_target, write_all
from ..formats.mrd.saved import read_frames

logger = logging.getLogger("pico_recon")


def run(arguments: Namespace) -> int:
    source = arguments.input
    page = arguments.output or source.parent / f"{source.stem}.html"
    check_target(page, arguments.overwrite, [source])
    frames, channels = [], None
    for frame in read_frames(source):
        frames.append((frame_figures(frame), frames_png({"": frame}, arguments.inverse_g)))
        if channels is None and (found := channel_figures(frame)):
            channels = found, channels_png(found)
    limits = arguments.snr_floor, arguments.g_ceiling
    failed = [text for figures, _ in frames for text in failures(figures, *limits)]
    figures = {
        "frames": [dataclasses.asdict(figures) for figures, _ in frames],
        "channels": dataclasses.asdict(channels[0]) if channels else None,
        "snr_floor": arguments.snr_floor,
        "g_ceiling": arguments.g_ceiling,
        "failures": failed,
    }

    has_limits = any(limit is not None for limit in limits)
    files = [(page, html_page(frames, channels, failed if has_limits else None).encode())]
    if arguments.json == Path("-"):
        print(json.dumps(figures, indent=1))
    elif arguments.json:
        files.append((arguments.json, json.dumps(figures, indent=1).encode()))
    if arguments.png:
        arguments.png.mkdir(parents=True, exist_ok=True)
        files += [(arguments.png / f"frame_{n:04d}.png", png) for n, (_, png) in enumerate(frames)]
        if channels:
            files.append((arguments.png / "channels.png", channels[1]))
    write_all(files, arguments.overwrite, [source])
    logger.info("wrote %s", page)
    for text in failed:
        logger.error("%s", text)
    return 1 if failed else 0
