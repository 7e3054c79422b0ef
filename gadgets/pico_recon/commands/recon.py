"""`pico-recon recon`: replay raw data through the pipeline."""

import logging
import sys
from argparse import Namespace
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ..arrays import Array
from ..errors import InputError, TruncatedInput
from ..mrd.inputs import open_scan, read_coil_maps, read_noise
from ..mrd.noise_scan import NoiseScan
from ..mrd.outputs import hdf5_sink
from ..pipeline import Outcome, Pipeline
from ..safe_files import check_target
from ..settings import Settings
from .options import settings_from

logger = logging.getLogger("pico_recon")


def run(arguments: Namespace) -> int:
    settings = settings_from(arguments)
    inputs = [arguments.input, arguments.noise, arguments.coil_maps, arguments.config]
    check_target(arguments.output, arguments.overwrite, filter(None, inputs))
    noise = read_noise(arguments.noise) if arguments.noise else None
    coil_maps = read_coil_maps(arguments.coil_maps) if arguments.coil_maps else None
    return replay(arguments.input, arguments.output, settings, noise, coil_maps)


def replay(
    source: Path,
    target: Path,
    settings: Settings,
    noise: NoiseScan | None = None,
    coil_maps: Array | None = None,
) -> int:
    """Returns 1 if anything was lost, else 0. Raises, and writes nothing, if everything was."""
    images = failures = 0
    with (
        open_scan(source) as scan,
        hdf5_sink(target, scan.header) as write,
        tqdm(total=len(scan.counts or ()) or None, unit="frame", leave=False, disable=None) as bar,
        logging_redirect_tqdm([logger]),
    ):
        try:
            for item in Pipeline(scan, settings, noise, coil_maps):
                if not isinstance(item, Outcome):
                    write(item)
                    images += 1
                    continue
                for level, text in item.messages():
                    if level == logging.INFO:
                        bar.write(text, file=sys.stdout)
                    else:
                        logger.log(level, "%s", text)
                failures += item.failed
                bar.update()
        except TruncatedInput as error:
            logger.error("%s", error)
            failures += 1
        if not images:
            reason = (
                "no frame could be reconstructed" if failures else "it holds no imaging readouts"
            )
            raise InputError(f"nothing was written for {source}: {reason}")
    return int(failures > 0)
