"""One raw file through the pipeline to one output."""

import logging
import sys
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ..base.arrays import Array
from ..base.errors import InputError, TruncatedInput
from ..formats.input_file import ReadOptions
from ..formats.output import Sink
from ..formats.readers import open_scan, read_coil_maps, read_field_map, read_noise
from ..pipeline.field_maps import FieldMap
from ..pipeline.run import Outcome, Pipeline
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from .options import settings_from
from .progress import progress
from .targets import Target

logger = logging.getLogger("pico_recon")

_NO_IMAGING = (
    "it has no imaging readouts (if a Siemens converter flagged them as a surface-coil correction "
    "scan, set input.vendor=siemens)"
)


@dataclass(frozen=True)
class Replay:
    settings: Settings
    noise: NoiseScan | None = None
    coil_maps: Array | None = None
    field_map: FieldMap | None = None
    options: ReadOptions | None = None

    @classmethod
    def of(cls, arguments: Namespace) -> "Replay":
        """From the options for settings, and those that name further inputs."""
        settings = settings_from(arguments)
        return cls(
            settings,
            read_noise(arguments.noise) if arguments.noise else None,
            read_coil_maps(arguments.coil_maps) if arguments.coil_maps else None,
            read_field_map(arguments.field_map, settings) if arguments.field_map else None,
            ReadOptions(arguments.measurement, arguments.trajectory),
        )

    def run(self, source: Path, target: Target) -> int:
        """The exit status: 1 if some frames or maps failed, else 0.

        If there is no image at all, it raises and writes no file.
        """
        settings = self.settings
        if target.writer.true_values_only:
            settings = settings.updated({"output.format": "float"})
        with (
            open_scan(source, self.options) as scan,
            target.writer.open(target.destination, scan.document) as write,
        ):
            pipeline = Pipeline(
                scan, settings, self.noise, self.coil_maps, field_map=self.field_map
            )
            images, failures = _write_all(pipeline, write, target.destination.is_pipe)
            if not images:
                why = "no frame could be reconstructed" if failures else _NO_IMAGING
                raise InputError(f"nothing was written for {source}: {why}")
        return 1 if failures else 0


def _write_all(pipeline: Pipeline, write: Sink, output_is_piped: bool) -> tuple[int, int]:
    """The numbers of images written, and of failures."""
    images = failures = 0
    with progress(pipeline.frames.count, "frame") as bar:
        try:
            for item in pipeline:
                if isinstance(item, Outcome):
                    _show(item, output_is_piped)
                    if item.lost:
                        failures += 1
                    bar.update()
                else:
                    write(item)
                    images += 1
        except TruncatedInput as error:
            logger.error("%s", error)
            failures += 1
    return images, failures


def _show(outcome: Outcome, output_is_piped: bool) -> None:
    for level, text in outcome.messages():
        if level == logging.INFO:
            tqdm.write(text, file=sys.stderr if output_is_piped else sys.stdout)
        else:
            logger.log(level, "%s", text)
