"""Acquisitions → frame → calibration → image → maps → ISMRMRD images."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TypeAlias

import ismrmrd
import numpy as np

from .base.arrays import Array
from .base.errors import InputError, describe
from .base.notices import Notice, Notices
from .calibration.whitening import Whitening
from .encoding.frame import Frame
from .formats.mrd.images import FrameImages, Numbering, channel_attributes
from .formats.scanner import ScannerFormat
from .recon.reconstructor import Reconstructor
from .recon.results import ImageResult, MapsResult
from .scan.assembly.calibration import Reference, with_references
from .scan.assembly.frames import RawFrame, assemble, readout_counts
from .scan.header import overruled
from .scan.kspace.build import build_frame, imaging_readouts
from .scan.kspace.geometry import Geometry
from .scan.placement import central_head
from .scan.readout import NOISE, Readout
from .scan.repeats import differing_repeats
from .scan.scan import Scan
from .scan.vendors import GENERIC
from .scan.whitening.choice import ScanNoise
from .scan.whitening.noise_scan import NoiseScan
from .settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """How a frame ended. It follows the frame's images."""

    text: str  # the frame's name, then its figures or what went wrong
    failed: bool = False
    warnings: Notices = ()  # those that no earlier frame had

    def messages(self) -> list[tuple[int, str]]:
        """Log levels and lines."""
        last = (logging.ERROR if self.failed else logging.INFO, self.text)
        return [*((logging.WARNING, warning.text) for warning in self.warnings), last]


@dataclass(frozen=True)
class Prepared:
    """A frame that is ready to be reconstructed."""

    frame: Frame
    geometry: Geometry
    whitening: Whitening
    readouts: list[Readout]
    build: Callable[[list[Readout]], Frame]  # the same frame from some of its readouts


Output: TypeAlias = ismrmrd.Image | Outcome


class Pipeline:
    """One scan. Iterate over it for each frame's image, its three maps and its `Outcome`."""

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        noise: NoiseScan | None = None,
        coil_maps: Array | None = None,
        turn: AbstractContextManager[object] | None = None,
    ) -> None:
        """`turn` is held while computing, but not while waiting for the input or the caller."""
        if settings.output.complex and settings.output.format == "scanner":
            raise InputError("output.complex needs output.format=float")
        scan = dataclasses.replace(scan, header=overruled(scan.header, settings.input))
        self._counts = readout_counts(scan.header, scan.heads)
        prewhitened = settings.input.prewhitened
        if prewhitened is None and not scan.after_noise_adjust:
            prewhitened = False
        self._noise = ScanNoise(
            scan.header, noise, scan.earlier_noise, prewhitened, settings.input.check_noise
        )
        self._scan = scan
        self._settings = settings
        self._needs_calibration = coil_maps is None
        self._reconstructor = Reconstructor(settings, coil_maps)
        self._numbering = Numbering(scan.header)
        self._scanner = ScannerFormat() if settings.output.format == "scanner" else None
        self._turn = turn or nullcontext()
        self._is_first = True
        self._warned: set[Notice] = set()

    @property
    def frame_count(self) -> int | None:
        """Where it is known ahead."""
        return len(self._counts or ()) or None

    def __iter__(self) -> Iterator[Output]:
        for raw, reference in self._raw_frames():
            yield from self._in_turns(self._frame(raw, reference))
            del raw, reference  # or they would live until the next frame is whole

    def prepared(self, index: int) -> Prepared:
        """One frame, counted from 0 in the order in which they end."""
        count = 0
        for count, (raw, reference) in enumerate(self._raw_frames(), start=1):
            if count == index + 1:
                return self._prepare(raw, reference)
        raise InputError(f"there is no frame {index}: the scan has {count}, counted from 0")

    def _raw_frames(self) -> Iterator[tuple[RawFrame, Reference]]:
        vendor = self._scan.header.vendor
        if vendor != GENERIC:
            axes = " and ".join(vendor.reversed_axes) or "none"
            logger.info(
                "conventions: %s; axes against the stated directions: %s", vendor.name, axes
            )
        frames = assemble(self._scan.header, self._without_noise(), self._counts)
        return with_references(frames, self._scan.header, self._needs_calibration)

    def _prepare(self, raw: RawFrame, reference: Reference) -> Prepared:
        def build(readouts: list[Readout]) -> tuple[Frame, Geometry]:
            return build_frame(raw, readouts, reference, self._scan.header, self._settings)

        readouts = imaging_readouts(raw, self._scan.header, self._settings)
        frame, geometry = build(readouts)
        whitening, variance = self._noise.for_frame(readouts)
        warnings = (*frame.warnings, *differing_repeats(readouts, whitening, variance))
        frame = dataclasses.replace(frame, relative_variance=variance, warnings=warnings)
        return Prepared(frame, geometry, whitening, readouts, lambda some: build(some)[0])

    def _in_turns(self, steps: Iterator[Output]) -> Iterator[Output]:
        while True:
            with self._turn:
                item = next(steps, None)
            if item is None:
                return
            yield item

    def _without_noise(self) -> Iterator[Readout | None]:
        for readout in self._scan.readouts:
            if readout is not None and readout.has(NOISE):
                self._noise.own.add(readout)
                continue
            if readout is not None and self._noise.first_dwell is None:
                self._noise.first_dwell = readout.dwell
            yield readout

    def _frame(self, raw: RawFrame, reference: Reference) -> Iterator[Output]:
        started = time.perf_counter()
        image: ImageResult | None = None
        try:
            ready = self._prepare(raw, reference)
            output = FrameImages(
                raw.key,
                central_head(ready.readouts),
                ready.geometry,
                self._scan.header.vendor,
                self._numbering.number(raw.key),
                self._numbering.series_offset(ready.frame.image_shape),
                self._settings,
                self._scanner,
            )
            for result in self._reconstructor.run(ready.frame, ready.whitening):
                if isinstance(result, ImageResult):
                    covariance = ready.whitening.covariance if self._is_first else None
                    yield output.image(result, channel_attributes(covariance, self._scan.header))
                    image, self._is_first = result, False
                elif image is not None:
                    yield from output.maps(image, result)
                    text = _summary(result, time.perf_counter() - started)
                    yield self._outcome(
                        f"{raw.key}: {text}", False, image.warnings + result.warnings
                    )
        except Exception as error:  # one bad frame must not cost the others
            logger.debug("frame failed", exc_info=True)
            lost = "no image" if image is None else "no maps"
            text = f"{raw.key}: {lost}: {describe(error)}"
            yield self._outcome(text, True, image.warnings if image else ())

    def _outcome(self, text: str, failed: bool, warnings: Notices) -> Outcome:
        new = tuple(warning for warning in dict.fromkeys(warnings) if warning not in self._warned)
        self._warned.update(new)
        return Outcome(text, failed, new)


def _summary(maps: MapsResult, seconds: float) -> str:
    inside = maps.noise > 0
    g, snr = (float(np.median(m[inside])) if inside.any() else 0.0 for m in (maps.g, maps.snr))
    method = maps.estimator
    if maps.samples:
        method += f", {maps.samples} samples, error {maps.error:.2%}"
    return f"median g {g:.2f}, median SNR {snr:.1f} ({method}), {seconds:.2f} s"
