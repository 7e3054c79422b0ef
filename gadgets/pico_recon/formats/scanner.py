"""Images as a scanner's database takes them: uint16 from 0 to 4095, with a scale."""

import dataclasses
import math

import numpy as np

from ..base.arrays import Array, centred_range
from ..base.notices import Code, Notice
from ..scan.placement import Placement
from .output import FIT_ERROR, IMAGE, OutputImage, Series

_LARGEST = 4095  # 12 bits
# A new scale puts the peak near _PEAK. Later frames keep that scale while their peaks lie between
# _SMALLEST_PEAK and _LARGEST: about 25% lower to 10% higher. The margins are empirical.
_PEAK = 3700
_SMALLEST_PEAK = 2800
_SIGNED_ZERO = 2048  # the pixel for 0 in a signed series. A power of 2 restores it exactly
_ONE_PERCENT = 50  # from this pixel value on, rounding by 0.5 is within 1%
_DIMMEST = 0.15  # of the image's peak; what is darker is taken as background. It is empirical
_MOST_RAISED = 1.4  # this keeps the median above a third of the grey scale
# The centre is a whole number, so it may be 0.5 off. This width keeps that in the middle greys.
_NARROWEST_WINDOW = 5
_FAINTEST_WINDOW = 0.1  # against black, such an object differs by under 3% of the grey scale


class ScannerFormat:
    """A series keeps its scale for as long as its frames fit, so that they look alike."""

    def __init__(self) -> None:
        self._scales: dict[Series, float] = {}

    def for_console(self, output: OutputImage, image: Array, reversed_axes: str) -> OutputImage:
        """`output` in scaled whole numbers, and in the pixel order of the scanner's images.

        `image` (z, y, x) is the frame's reconstruction. `reversed_axes` names the axes that the
        vendor mirrors, with the letters x, y and z.
        """
        pixels, scaling, warnings = self.convert(output.series, output.pixels, image)
        pixels, placement = _in_scanner_order(pixels, output.frame.placement, reversed_axes)
        return OutputImage(
            output.series,
            pixels,
            dataclasses.replace(output.frame, placement=placement),
            output.attributes | scaling,
            (*output.warnings, *warnings),
        )

    def convert(
        self, series: Series, values: Array, image: Array
    ) -> tuple[Array, dict[str, object], list[Notice]]:
        """Pixels, meta attributes and warnings.

        True value = pixel × RescaleSlope + RescaleIntercept. The frame's `image` shows where the
        object is, for which the window is set.
        """
        zero = _SIGNED_ZERO if series.is_signed else 0
        peak = float(np.abs(values).max()) * _LARGEST / (_LARGEST - zero)
        scale = self._scales.get(series, 1.0)
        scale_fits = _SMALLEST_PEAK <= peak * scale <= _LARGEST
        if peak and not scale_fits:
            scale = self._scales[series] = float(f"{_PEAK / peak:.2g}")
        scaled = values.astype(np.float64) * scale
        inside = scaled[scaled > 0] if peak else np.ones(1)
        if series == FIT_ERROR:  # 0 would say that the voxel has no value
            scaled = np.maximum(scaled, scaled > 0)
        grey = _middle_grey(np.abs(values), np.abs(image))
        window, stored_window = _window(grey), _window(grey * scale)
        if zero:
            window, stored_window = _about(0, window), _about(zero, stored_window)
        slope = f"{1 / scale:.9g}"
        attributes: dict[str, object] = {
            "RescaleSlope": slope,
            "RescaleIntercept": -zero * float(slope) if zero else 0,
            "GADGETRON_ScaleRatio": scale,
            **window,
            # Gadgetron's readers know no slope, and apply their window to the stored pixels.
            **{f"GADGETRON_{name}": value for name, value in stored_window.items()},
            "DataRole": "Image" if series is IMAGE else "Quantitative",
            "Keep_image_geometry": 1,
            "SeriesDescriptionAdditional": series.label,
            "SequenceDescriptionAdditional": series.label,
            "ImageComments": f"{series.title} x {scale:g}" + (f" + {zero}" if zero else ""),
        }
        warnings = []
        if series is not IMAGE and peak and not zero and np.median(inside) < _ONE_PERCENT:
            warnings.append(
                Notice(
                    Code.ROUNDED,
                    f"the {series.name} map spans too wide a range for 12 bits, so most of its "
                    "values are rounded by more than 1%; use output.format=float",
                )
            )
        if peak and grey < _FAINTEST_WINDOW:
            warnings.append(
                Notice(
                    Code.WINDOW_COARSE,
                    f"the values of the series {series.label} are too small for a window in whole "
                    "numbers, so it shows little contrast until the window is set by hand",
                )
            )
        return np.rint(scaled + zero).astype(np.uint16), attributes, warnings


def _in_scanner_order(
    pixels: Array, placement: Placement, reversed_axes: str
) -> tuple[Array, Placement]:
    """The pixels (z, y, x) in the order of the scanner's own images, which a console expects.

    Each reversed axis is mirrored about voxel n // 2, as reversing k-space does in the example
    server of FIRE. So the position stays, and the first row of an even matrix stays the first.
    """
    axes = placement.axes.copy()
    for name in reversed_axes:
        axis = "zyx".index(name)
        size = pixels.shape[axis]
        pixels = pixels.take((size // 2 - centred_range(size)) % size, axis)
        axes["xyz".index(name)] *= -1
    return pixels, Placement(placement.position, axes + 0.0)  # adding 0.0 turns -0.0 into 0.0


def _middle_grey(values: Array, magnitude: Array) -> float:
    """The object's median; somewhat more if its brightest parts would be white otherwise."""
    in_object = values[magnitude >= _DIMMEST * np.percentile(magnitude, 99.9)]
    median, bright = np.percentile(in_object, [50, 99])
    return float(np.clip(bright / 2, median, _MOST_RAISED * median))


def _about(zero: int, window: dict[str, int]) -> dict[str, int]:
    """The same window, and its mirror image below `zero`."""
    return {"WindowCenter": zero, "WindowWidth": 2 * window["WindowWidth"]}


def _window(grey: float) -> dict[str, int]:
    """From about 0 to twice `grey`. DICOM shows WindowCenter - 0.5 as the middle grey."""
    centre = math.floor(grey + 1)
    return {"WindowCenter": centre, "WindowWidth": max(2 * centre, _NARROWEST_WINDOW)}
