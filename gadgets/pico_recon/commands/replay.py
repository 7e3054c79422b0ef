"""One raw file through the pipeline to one output."""

import logging
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ..base.errors import InputError
from ..formats.input_file import ReadOptions
from ..formats.labels import Labels, read_labels
from ..formats.readers import CoilMaps, open_scan, read_coil_maps, read_field_map, read_noise
from ..pipeline.field_maps import FieldMap
from ..pipeline.run import Outcome, Pipeline
from ..recon.own.method import OwnMethod
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from ..variance.regions import Regions
from .options import settings_from
from .own_method import with_own_method
from .progress import progress
from .recording import NoImage, Recording
from .targets import Target

logger = logging.getLogger("pico_recon")

_PAIRS_SHOWN = 15  # those of six regions
_NO_IMAGING = (
    "it has no imaging readouts (if a Siemens converter flagged them as a surface-coil correction "
    "scan, set input.vendor=siemens)"
)


@dataclass(frozen=True)
class Replay:
    settings: Settings
    noise: NoiseScan | None = None
    coil_maps: CoilMaps | None = None
    field_map: FieldMap | None = None
    options: ReadOptions | None = None
    labels: Labels | None = None
    own_method: OwnMethod | None = None

    @classmethod
    def of(cls, arguments: Namespace, settings: Settings | None = None) -> "Replay":
        """From the options that name further inputs, and from those for `settings` if absent."""
        settings, own_method = with_own_method(settings or settings_from(arguments), arguments)
        maps = read_coil_maps(arguments.coil_maps) if arguments.coil_maps else None
        map_shape = None if maps is None else (1, *maps.shape[1:])[-3:]
        return cls(
            settings,
            read_noise(arguments.noise) if arguments.noise else None,
            maps,
            read_field_map(arguments.field_map, settings) if arguments.field_map else None,
            ReadOptions(arguments.measurement, arguments.trajectory, map_shape),
            read_labels(arguments.regions) if arguments.regions else None,
            own_method,
        )

    def run(self, source: Path, target: Target) -> int:
        """`write`, with a line for each frame. The exit status is 1 if any failed, else 0."""
        losses = []
        with progress(None, "frame") as bar:

            def expect(frames: int | None) -> None:
                bar.total = frames

            def show(outcome: Outcome) -> None:
                _show(outcome, target.destination.is_pipe)
                losses.append(outcome.lost)
                bar.update()

            self.write(source, target, show, expect)
        return 1 if any(losses) else 0

    def write(
        self,
        source: Path,
        target: Target,
        tell: Callable[[Outcome], None],
        expect: Callable[[int | None], None] = lambda frames: None,
    ) -> None:
        """It gives `expect` the number of frames, and `tell` how each ends.

        If there is no image at all, it raises and writes no file. If it is stopped, it keeps the
        finished images.
        """
        settings = self.settings
        if target.writer.true_values_only:
            settings = settings.updated({"output.format": "float"})
        with open_scan(source, self.options) as scan:

            def start() -> Pipeline:
                pipeline = Pipeline(
                    scan,
                    settings,
                    self.noise,
                    self.coil_maps,
                    field_map=self.field_map,
                    labels=self.labels,
                    own_method=self.own_method,
                )
                expect(pipeline.frames.count)
                return pipeline

            try:
                Recording(target, tell).run(scan.document, start)
            except NoImage as error:
                why = "no frame could be reconstructed" if error.frames_failed else _NO_IMAGING
                raise InputError(f"nothing was written for {source}: {why}") from None


def _show(outcome: Outcome, output_is_piped: bool) -> None:
    terminal = sys.stderr if output_is_piped else sys.stdout
    for level, text in outcome.messages():
        if level == logging.INFO:
            tqdm.write(text, file=terminal)
        else:
            logger.log(level, "%s", text)
    for line in _region_lines(outcome.regions) if outcome.regions else ():
        tqdm.write(line, file=terminal)


def _region_lines(regions: Regions) -> Iterator[str]:
    for label, region in regions.by_label.items():
        yield (
            f"  region {label}: {region.voxels} voxels, mean {region.mean:.5g}, "
            f"noise {region.noise:.4g}, SNR {region.snr:.5g}"
        )
    if len(regions.cnr) > _PAIRS_SHOWN:
        yield "  the report has the CNR of each pair"
        return
    for (first, second), cnr in regions.cnr.items():
        yield f"  regions {first} and {second}: CNR {cnr:.5g}"
