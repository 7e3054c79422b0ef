"""`pico-recon recon`: replay raw data through the pipeline."""

import logging
import sys
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ..base.arrays import Array
from ..base.errors import InputError, TruncatedInput, describe
from ..base.text import printable
from ..formats.readers import open_scan, read_coil_maps, read_noise
from ..pipeline import Outcome, Pipeline
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from .options import input_files, settings_from
from .targets import Target, plan

logger = logging.getLogger("pico_recon")

_NO_IMAGING = (
    "it has no imaging readouts (if a Siemens converter flagged them as a surface-coil correction "
    "scan, set input.vendor=siemens)"
)


def run(arguments: Namespace) -> int:
    jobs = plan(
        arguments.input,
        arguments.output,
        arguments.format,
        arguments.overwrite,
        input_files(arguments),
    )
    replay = Replay(
        settings_from(arguments),
        read_noise(arguments.noise) if arguments.noise else None,
        read_coil_maps(arguments.coil_maps) if arguments.coil_maps else None,
    )
    if len(jobs) == 1:
        return replay.run(*jobs[0])
    statuses = []
    for source, target in jobs:
        print(printable(str(source)), flush=True)
        try:
            statuses.append(replay.run(source, target))
        except Exception as error:  # one bad file must not cost the others
            logger.error(
                "%s", printable(f"{source}: {describe(error)}"), exc_info=arguments.verbose
            )
            statuses.append(2)
    return 2 if min(statuses) == 2 else int(any(statuses))


@dataclass(frozen=True)
class Replay:
    settings: Settings
    noise: NoiseScan | None = None
    coil_maps: Array | None = None

    def run(self, source: Path, target: Target) -> int:
        """1 if anything was lost, else 0. Raises, and writes no file, if everything was."""
        settings = self.settings
        if target.format == "nifti":
            settings = settings.updated({"output.format": "float"})
        images = failures = 0
        with (
            open_scan(source) as scan,
            target.open(scan.header) as write,
            tqdm(unit="frame", leave=False, disable=None) as bar,
            logging_redirect_tqdm([logger]),
        ):
            pipeline = Pipeline(scan, settings, self.noise, self.coil_maps)
            bar.total = pipeline.frame_count
            try:
                for item in pipeline:
                    if isinstance(item, Outcome):
                        _show(item, target)
                        failures += item.failed
                        bar.update()
                    else:
                        write(item)
                        images += 1
            except TruncatedInput as error:
                logger.error("%s", error)
                failures += 1
            if not images:
                why = "no frame could be reconstructed" if failures else _NO_IMAGING
                raise InputError(f"nothing was written for {source}: {why}")
        return int(failures > 0)


def _show(outcome: Outcome, target: Target) -> None:
    for level, text in outcome.messages():
        if level == logging.INFO:
            tqdm.write(text, file=sys.stderr if target.is_pipe else sys.stdout)
        else:
            logger.log(level, "%s", text)
