"""Results to ISMRMRD images, with geometry and meta attributes."""

import json
from dataclasses import dataclass
from typing import Any

import ismrmrd
import numpy as np

from ... import __version__
from ...base.arrays import Array, Shape
from ...base.notices import Notices, codes, distinct, texts
from ...base.text import printable
from ...calibration.whitening import correlation_of
from ...recon.results import ImageResult, MapsResult
from ...scan.header import Header
from ...scan.kspace.geometry import Geometry
from ...scan.placement import DIRECTIONS, Placement
from ...scan.readout import FRAME_COUNTERS, FrameKey
from ...scan.vendors import Vendor
from ...scan.whitening.choice import channel_names
from ...settings import Settings
from ..scanner import ScannerFormat, along_the_gradients
from ..series import G_FACTOR, IMAGE, NOISE, SNR, Series

_COPIED = ("measurement_uid", "acquisition_time_stamp")
_COPIED_VECTORS = (
    "patient_table_position",
    "physiology_time_stamp",
    "user_int",
    "user_float",
)


class Numbering:
    """Image numbers and series for the frames of one scan."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._shapes: list[Shape] = []
        self._taken: set[int] = set()

    def number(self, key: FrameKey) -> int:
        """From the counters, so that workers that each see some slices agree."""
        limits = self._header.encoding(key.encoding).limits
        number = key.repetition
        for name in (*dict(key.others), *FRAME_COUNTERS[1:]):
            number = number * (limits[name].last + 1 if name in limits else 1) + key.counters[name]
        number = max(self._taken) + 1 if number in self._taken else number
        self._taken.add(number)
        return number % 0xFFFF + 1

    def series_offset(self, shape: Shape) -> int:
        """Images of another size go to the next series: a file cannot hold both in one."""
        if shape not in self._shapes:
            self._shapes.append(shape)
        return self._shapes.index(shape)


@dataclass(frozen=True)
class FrameImages:
    """Makes the four images of one frame."""

    key: FrameKey
    head: Any  # of the readout whose position and time stand for the frame
    geometry: Geometry
    vendor: Vendor
    number: int
    series_offset: int
    settings: Settings
    scanner: ScannerFormat | None

    def image(self, result: ImageResult, extra: dict[str, object]) -> ismrmrd.Image:
        pixels = result.image if self.settings.output.complex else np.abs(result.image)
        return self._make(IMAGE, pixels, pixels, self._attributes(result) | extra, result.warnings)

    def maps(self, image: ImageResult, maps: MapsResult) -> list[ismrmrd.Image]:
        attributes = self._attributes(image) | {
            "PICO_Estimator": maps.estimator,
            "PICO_Samples": maps.samples,
            "PICO_EstimatedError": f"{maps.error:.4g}",
            "PICO_StoppedBy": maps.stop,
            "PICO_Smoothed": int(maps.smoothed),
            "PICO_NoiseModel": maps.noise_model,
            "Skip_processing_after_recon": 1,
        }
        return [
            self._make(series, pixels, image.image, attributes, image.warnings + maps.warnings)
            for series, pixels in ((G_FACTOR, maps.g), (SNR, maps.snr), (NOISE, maps.noise))
        ]

    def _attributes(self, result: ImageResult) -> dict[str, object]:
        return {
            "PICO_Version": __version__,
            "PICO_Settings": json.dumps(self.settings.flat()),
            "PICO_Method": result.method,
            "PICO_Lambda": result.weight,
            "PICO_Converged": int(result.converged),
            "PICO_Iterations": result.iterations,
            "PICO_UnexplainedSignal": f"{result.unexplained:.3g}",
            "PICO_NoiseSource": result.noise_source,
            "PICO_Device": result.device,
            "PICO_Vendor": self.vendor.name,
        }

    def _make(
        self,
        series: Series,
        pixels: Array,
        image: Array,
        facts: dict[str, object],
        warnings: Notices,
    ) -> ismrmrd.Image:
        attributes = dict(facts)
        placement = Placement.of(self.head, self.vendor)
        if self.key.others:
            attributes["PICO_Counters"] = [f"{name} {value}" for name, value in self.key.others]
        if self.scanner:
            pixels, scaling, rounding = self.scanner.convert(series, pixels, image)
            pixels, placement = along_the_gradients(pixels, placement, self.vendor.reversed_axes)
            attributes |= scaling
            warnings += tuple(rounding)
        if warnings:
            attributes["PICO_Warning"] = [printable(text) for text in texts(distinct(warnings))]
            attributes["PICO_WarningCode"] = list(codes(distinct(warnings)))
        head = ismrmrd.ImageHeader()
        head.version, head.channels = 1, 1
        head.data_type = ismrmrd.image.get_data_type_from_dtype(pixels.dtype)
        head.image_type = (
            ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(pixels) else ismrmrd.IMTYPE_MAGNITUDE
        )
        head.matrix_size[:] = pixels.shape[::-1]
        head.field_of_view[:] = self.geometry.image.fov[::-1]
        head.image_index, head.image_series_index = self.number, series.index + self.series_offset
        for name in (*FRAME_COUNTERS, "average"):
            setattr(head, name, self.key.counters.get(name, 0))
        for name in _COPIED:
            setattr(head, name, int(self.head[name]))
        for name in _COPIED_VECTORS:
            getattr(head, name)[:] = self.head[name].tolist()
        head.position[:] = placement.position.tolist()
        for name, direction in zip(DIRECTIONS, placement.axes.tolist(), strict=True):
            getattr(head, name)[:] = direction
        meta = ismrmrd.Meta(
            GADGETRON_DataRole=series.role,
            GADGETRON_ImageNumber=self.number,
            GADGETRON_ImageComment=series.label,
            GADGETRON_SeqDescription=series.label,
            ImageRowDir=placement.axes[0].tolist(),
            ImageColumnDir=placement.axes[1].tolist(),
            **attributes,
        )
        # `Image.from_array` transposes in some versions of ismrmrd and not in others.
        result = ismrmrd.Image(head, meta.serialize())
        result.data[0] = pixels
        return result


def channel_attributes(covariance: Array | None, header: Header) -> dict[str, object]:
    if covariance is None:
        return {}
    rows = correlation_of(covariance)
    return {
        "PICO_ChannelNames": channel_names(header, len(covariance)),
        "PICO_ChannelNoise": [f"{level:.5g}" for level in np.sqrt(np.abs(np.diag(covariance)))],
        "PICO_ChannelCorrelation": [" ".join(f"{value:.3f}" for value in row) for row in rows],
    }
