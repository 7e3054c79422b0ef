"""A frame's results as output images, with their meta attributes."""

import dataclasses
import json

import numpy as np

from .. import __version__
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Notices
from ..calibration.whitening import correlation_of
from ..fitting.fit import Fit
from ..formats.output import (
    G_FACTOR,
    IMAGE,
    NOISE,
    NOISE_UNITS,
    RESPONSE,
    SNR,
    FrameLabel,
    OutputImage,
    Quantity,
    Series,
)
from ..formats.scanner import ScannerFormat
from ..recon.results import ImageResult, MapsResult, in_noise_units
from ..scan.header import Header
from ..scan.placement import has_directions
from ..settings import Settings
from ..variance.regions import Regions


class Outputs:
    """Makes the output images of one scan."""

    def __init__(self, header: Header, settings: Settings) -> None:
        if settings.output.format == "scanner":
            for name in ("complex", "noise_units"):
                if getattr(settings.output, name):
                    raise InputError(f"output.{name} needs output.format=float")
        self._header = header
        self._settings = settings
        self._scanner = ScannerFormat() if settings.output.format == "scanner" else None
        self._channels_described = False

    def image(self, label: FrameLabel, result: ImageResult) -> OutputImage:
        """The first image describes the channels, if their covariance is known."""
        attributes, covariance = self._attributes(result), result.noise.covariance
        if covariance is not None and not self._channels_described:
            attributes |= self._channel_attributes(covariance)
        self._channels_described = True
        pixels = result.image if self._settings.output.complex else np.abs(result.image)
        return self._make(IMAGE, pixels, label, attributes, result.warnings, result.image)

    def map_attributes(self, image: ImageResult, maps: MapsResult) -> dict[str, object]:
        return self._attributes(image) | {
            "PICO_Estimator": maps.estimator,
            "PICO_Samples": maps.samples,
            "PICO_EstimatedError": f"{maps.error:.4g}",
            "PICO_StoppedBy": maps.stop,
            "PICO_Smoothed": int(maps.smoothed),
            "PICO_NoiseModel": maps.noise_model,
            **({} if maps.leakage is None else {"PICO_Leakage": f"{maps.leakage:.3g}"}),
            "Skip_processing_after_recon": 1,
        }

    def maps(self, label: FrameLabel, image: ImageResult, maps: MapsResult) -> list[OutputImage]:
        attributes = self.map_attributes(image, maps)
        regions = {"PICO_Regions": _regions_as_json(maps.regions)} if maps.regions else {}
        wanted: list[tuple[Series, Array, dict[str, object]]] = [
            (G_FACTOR, maps.g, attributes),
            (SNR, maps.snr, attributes | regions),
            (NOISE, maps.noise, attributes),
        ]
        if response := maps.response:
            own: dict[str, object] = {
                "PICO_Estimator": response.estimator,
                "PICO_Samples": response.samples,
                "PICO_EstimatedError": f"{response.error:.4g}",
                "PICO_StoppedBy": response.stop,
                "PICO_Smoothed": int(response.samples > 0),
            }
            wanted.append((RESPONSE, response.values, attributes | own))
        if self._settings.output.noise_units:
            wanted.append((NOISE_UNITS, in_noise_units(image.image, maps.noise), attributes))
        warnings = image.warnings + maps.warnings
        return [
            self._make(series, pixels, label, meta, warnings, image.image)
            for series, pixels, meta in wanted
        ]

    def fit(
        self,
        quantity: Quantity,
        fit: Fit,
        label: FrameLabel,
        attributes: dict[str, object],
        warnings: Notices,
    ) -> list[OutputImage]:
        has_value = (fit.error_bar > 0).astype(np.float32)
        return [
            self._make(series, pixels, label, attributes, warnings, has_value)
            for series, pixels in ((quantity.value, fit.value), (quantity.error_bar, fit.error_bar))
        ]

    def _make(
        self,
        series: Series,
        pixels: Array,
        label: FrameLabel,
        attributes: dict[str, object],
        warnings: Notices,
        image: Array,
    ) -> OutputImage:
        """`image` shows where the object is."""
        directions = "scan" if has_directions(label.stamp) else "assumed"
        attributes = attributes | {"PICO_Directions": directions}
        if label.delay:
            attributes = attributes | {"PICO_GradientDelay": [f"{d:.3f}" for d in label.delay]}
        output = OutputImage(series, pixels, label, attributes, warnings)
        if self._scanner is None:
            return output
        return self._scanner.for_console(output, image, self._header.vendor.reversed_axes)

    def _attributes(self, result: ImageResult) -> dict[str, object]:
        acceleration = result.acceleration
        return {
            **({"PICO_Acceleration": f"{acceleration:.4g}"} if acceleration else {}),
            **({} if result.basis is None else {"PICO_Components": result.basis.shape[1]}),
            **_multiband_attributes(result),
            "PICO_Version": __version__,
            "PICO_Settings": json.dumps(self._settings.flat()),
            "PICO_Method": result.method,
            "PICO_Lambda": result.lambda_,
            "PICO_Converged": int(result.converged),
            "PICO_Iterations": result.iterations,
            "PICO_UnexplainedSignal": f"{result.unexplained:.3g}",
            "PICO_TimeSegments": result.time_segments,
            "PICO_NoiseSource": result.noise.source,
            "PICO_Device": result.device,
            "PICO_Vendor": self._header.vendor.name,
        }

    def _channel_attributes(self, covariance: Array) -> dict[str, object]:
        levels = np.sqrt(np.abs(np.diag(covariance)))
        return {
            "PICO_ChannelNames": self._header.channel_names(len(covariance)),
            "PICO_ChannelNoise": [f"{level:.5g}" for level in levels],
            "PICO_ChannelCorrelation": [
                " ".join(f"{value:.3f}" for value in row) for row in correlation_of(covariance)
            ],
        }


def _multiband_attributes(result: ImageResult) -> dict[str, object]:
    attributes: dict[str, object] = {}
    if result.slices > 1:
        attributes["PICO_MultibandFactor"] = result.slices
    if result.shifts:
        attributes["PICO_MultibandShift"] = f"{result.shifts[1] - result.shifts[0]:.4g}"
    return attributes


def _regions_as_json(regions: Regions) -> str:
    rows = [{"label": n, **dataclasses.asdict(region)} for n, region in regions.by_label.items()]
    pairs = [{"labels": labels, "cnr": cnr} for labels, cnr in regions.cnr.items()]
    return json.dumps({"regions": rows, "pairs": pairs})
