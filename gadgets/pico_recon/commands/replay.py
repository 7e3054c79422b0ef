"""One raw file through the pipeline to one output."""

import logging
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from ..base.errors import InputError
from ..formats.readers import open_scan
from ..formats.targets import Target
from ..pipeline.frames import NO_IMAGING
from ..pipeline.inputs import Inputs
from ..pipeline.run import Outcome, Pipeline
from ..settings import Settings
from ..variance.regions import Regions
from .options import settings_from
from .own_method import with_own_method
from .progress import progress
from .recording import NoImage, Recording

logger = logging.getLogger("pico_recon")

_PAIRS_SHOWN = 15  # those of six regions


class Replay(Inputs):
    @classmethod
    def of(cls, arguments: Namespace, settings: Settings | None = None) -> "Replay":
        """From the options that name further inputs, and from those for `settings` if absent."""
        settings, own_method = with_own_method(settings or settings_from(arguments), arguments)
        return cls.load(
            settings,
            own_method,
            noise=arguments.noise,
            coil_maps=arguments.coil_maps,
            field_map=arguments.field_map,
            regions=arguments.regions,
            measurement=arguments.measurement,
            trajectory=arguments.trajectory,
            basis=arguments.basis,
            sequence=arguments.sequence,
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
                bar.update(outcome.lost != "fit")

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
        inputs = replace(self, settings=target.settings_for(self.settings))
        with open_scan(source, self.options) as scan:

            def start() -> Pipeline:
                pipeline = inputs.pipeline(scan)
                expect(pipeline.frames.count)
                return pipeline

            try:
                Recording(target, tell).run(scan.document, start)
            except NoImage as error:
                why = "no frame could be reconstructed" if error.frames_failed else NO_IMAGING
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
