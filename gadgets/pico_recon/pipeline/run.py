"""Each frame of a scan to its image, and to its maps whenever the caller asks for them."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Literal

from ..base import pacing
from ..base.arrays import Array
from ..base.errors import InputError, describe
from ..base.notices import Notice, Notices, distinct
from ..formats.completeness import FailedFrame
from ..formats.labels import Labels
from ..formats.output import FrameLabel, OutputImage
from ..formats.readers import CoilMaps
from ..recon.maps_job import MapsJob
from ..recon.own.method import OwnMethod
from ..recon.reconstructor import Reconstructor
from ..recon.results import ImageResult, MapsResult
from ..scan.assembly.frames import RawFrame
from ..scan.field_map.slabs import Slab
from ..scan.readout import FrameKey
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from ..variance.regions import Regions
from .coil_maps import values_of
from .field_maps import FieldMap
from .figures import Medians
from .fits import Contrasts, Fits
from .frames import ScanFrames
from .outputs import Outputs
from .subspace import Group

logger = logging.getLogger(__name__)

Loss = Literal["image", "maps", "fit"] | None


@dataclass(frozen=True)
class Outcome:
    """How a frame ended. It follows the frame's images. A lost fit is one more."""

    text: str  # the frame's name, then its figures or what went wrong
    lost: Loss = None
    warnings: Notices = ()  # those that no earlier frame had
    medians: Medians | None = None
    regions: Regions | None = None
    failed: FailedFrame | None = None

    def messages(self) -> list[tuple[int, str]]:
        """Log levels and lines."""
        last = (logging.ERROR if self.lost else logging.INFO, self.text)
        return [*((logging.WARNING, warning.text) for warning in self.warnings), last]


@dataclass(frozen=True)
class PendingMaps:
    """A frame whose image has been made. `Pipeline.finish` gives the rest."""

    job: MapsJob
    label: FrameLabel
    image: ImageResult
    seconds: float  # that the image took
    group: Contrasts | None = None  # of the contrasts that are fitted together


class Pipeline:
    """One scan. Iterate over it for each frame's image, its maps and its `Outcome`.

    To let later images overtake the maps, iterate over `images` instead, and `finish` each
    `PendingMaps` in order, which another thread may do.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        noise: NoiseScan | None = None,
        coil_maps: CoilMaps | None = None,
        dependency: NoiseScan | None = None,
        field_map: FieldMap | None = None,
        earlier_field: list[Slab] | None = None,
        labels: Labels | None = None,
        own_method: OwnMethod | None = None,
        basis: Array | None = None,
    ) -> None:
        """`noise`, `coil_maps`, `field_map`, `labels`, `own_method` and `basis` are the user's.

        `dependency` is the noise scan that the header names, and `earlier_field` a server's.
        """
        self._reconstructor = Reconstructor(settings, values_of(coil_maps), own_method)
        needs_calibration = self._reconstructor.needs_calibration
        self.frames = ScanFrames(
            scan,
            settings,
            needs_calibration,
            noise,
            dependency,
            field_map,
            earlier_field,
            labels,
            coil_maps,
            basis,
        )
        self._outputs = Outputs(self.frames.header, settings)
        self._fits = Fits(self.frames, self._outputs, settings)
        self.makes_maps = settings.noise_map.estimator != "none"
        self.frames_begun = 0
        self._warned: set[Notice] = set()

    def __iter__(self) -> Iterator[OutputImage | Outcome]:
        for item in self.images():
            if isinstance(item, PendingMaps):
                yield from self.finish(item)
            else:
                yield item
            del item  # or it would live until the next frame is made

    def images(
        self, turn: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext
    ) -> Iterator[OutputImage | PendingMaps | Outcome]:
        """Each frame's image and then its `PendingMaps`, or its `Outcome` if it has no maps.

        A `turn` is held while computing, but not while waiting for the input or the caller.
        """
        for group in self.frames.groups():
            self.frames_begun += len(group)
            with turn():
                items = self._start(group)
            del group  # or it would live until the next frame is whole
            while items:
                yield items.pop(0)
            pacing.show("reading")
        yield from (Outcome(text, "fit") for text in self._fits.abandoned(has_ended=True))

    def finish(self, pending: PendingMaps) -> list[OutputImage | Outcome]:
        key, image, started = pending.label.key, pending.image, pacing.clock()
        try:
            maps = pending.job.run()
            outputs = self._outputs.maps(pending.label, image, maps)
        except Exception as error:  # one bad frame must not cost the others
            logger.debug("the maps failed", exc_info=True)
            return [self._outcome(f"{key}: no maps: {describe(error)}", "maps", image.warnings)]
        medians = Medians.of(image.image, maps)
        seconds = pending.seconds + pacing.clock() - started
        text = f"{key}: {_figures(maps, medians)}, {seconds:.2f} s"
        outcome = self._outcome(text, None, image.warnings + maps.warnings)
        outcome = dataclasses.replace(outcome, medians=medians, regions=maps.regions)
        return [*outputs, *self._with_fit(pending, maps, outcome)]

    def _contrasts(
        self, key: FrameKey, share_noise: bool
    ) -> tuple[Contrasts | None, list[Outcome]]:
        """The frame's group for a fit, and the fits that will not be made."""
        lost = [Outcome(text, "fit") for text in self._fits.abandoned(has_ended=False)]
        try:
            return self._fits.begin(key, share_noise), lost
        except InputError as error:
            return None, [*lost, Outcome(f"no fit: {error}", "fit")]

    def _with_fit(
        self, pending: PendingMaps, maps: MapsResult, outcome: Outcome
    ) -> list[OutputImage | Outcome]:
        """The frame's `outcome`, after the fit of its group if it is the last of that."""
        if pending.group is None:
            return [outcome]
        try:
            fit = self._fits.add(pending.group, pending.label, pending.image, maps)
        except Exception as error:  # it must not cost the maps
            logger.debug("the fit failed", exc_info=True)
            return [outcome, Outcome(f"{pending.group.name}: no fit: {describe(error)}", "fit")]
        if fit is None:
            return [outcome]
        own = self._outcome(f"{outcome.text}; {fit.text}", None, fit.warnings)
        warnings = outcome.warnings + own.warnings
        return [*fit.images, dataclasses.replace(outcome, text=own.text, warnings=warnings)]

    def _start(self, group: Group) -> list[OutputImage | PendingMaps | Outcome]:
        started = time.perf_counter()
        try:
            pacing.show("k-space and its noise")
            labels, frame = self.frames.prepare_group(group)[:2]
            # Coefficients are fewer than the frames, and take the labels of the first ones.
            made = list(zip(labels, self._reconstructor.images(frame), strict=False))
            outputs = [self._outputs.image(label, image) for label, (image, _) in made]
        except Exception as error:  # one bad frame must not cost the others
            logger.debug("the image failed", exc_info=True)
            return [item for raw, _ in group for item in self._failure(raw, error)]
        self.frames_begun -= len(group) - len(made)  # coefficients are fewer
        seconds = (time.perf_counter() - started) / len(made)
        share_noise = len({label.key.contrast for label in labels}) > 1
        items: list[OutputImage | PendingMaps | Outcome] = []
        for output, (label, (image, job)) in zip(outputs, made, strict=True):
            if job is None:
                text = f"{label.key}: the image alone, {seconds:.2f} s"
                items += [output, self._outcome(text, None, image.warnings)]
            else:
                contrasts, no_fits = self._contrasts(label.key, share_noise)
                items += [output, PendingMaps(job, label, image, seconds, contrasts), *no_fits]
        return items

    def _failure(self, raw: RawFrame, error: Exception) -> list[Outcome]:
        outcome = self._outcome(f"{raw.key}: no image: {describe(error)}", "image", ())
        _, no_fits = self._contrasts(raw.key, share_noise=False)
        return [dataclasses.replace(outcome, failed=self.frames.failed(raw)), *no_fits]

    def _outcome(self, text: str, lost: Loss, warnings: Notices) -> Outcome:
        new = tuple(warning for warning in distinct(warnings) if warning not in self._warned)
        self._warned.update(new)
        return Outcome(text, lost, new)


def _figures(maps: MapsResult, medians: Medians) -> str:
    method = maps.estimator
    if maps.samples:
        method += f", {maps.samples} samples, error {maps.error:.2%}"
    return f"median g {medians.g:.2f}, median SNR {medians.snr:.1f} ({method})"
