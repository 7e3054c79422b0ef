"""Images as a scanner's database takes them: uint16 from 0 to 4095, with a scale."""

import numpy as np

from ..arrays import Array
from .series import IMAGE, Series

_LARGEST = 4095
_PEAK = 3700  # leaves room for later frames to keep the scale
_SMALLEST_PEAK = 2800
_ONE_PERCENT = 50  # counts above which rounding is within 1%


class ScannerFormat:
    """A series keeps its scale for as long as its frames fit, so that they look alike."""

    def __init__(self) -> None:
        self._scales: dict[Series, float] = {}

    def convert(self, series: Series, values: Array) -> tuple[Array, dict[str, object], list[str]]:
        """Pixels, meta attributes and warnings. True value = pixel × RescaleSlope."""
        peak = float(values.max())
        scale = self._scales.get(series, 1.0)
        if peak and not _SMALLEST_PEAK <= peak * scale <= _LARGEST:
            scale = self._scales[series] = float(f"{_PEAK / peak:.2g}")
        scaled = values.astype(np.float64) * scale
        inside = scaled[scaled > 0] if peak else np.ones(1)
        width = max(2, round(np.percentile(inside, 99.5)))
        window = {"WindowCenter": width // 2, "WindowWidth": width}
        attributes: dict[str, object] = {
            "RescaleSlope": f"{1 / scale:.9g}",
            "RescaleIntercept": 0,
            "GADGETRON_ScaleRatio": scale,
            **window,
            **{f"GADGETRON_{name}": value for name, value in window.items()},
            "DataRole": "Image" if series is IMAGE else "Quantitative",
            "Keep_image_geometry": 1,
            "SeriesDescriptionAdditional": series.label,
            "SequenceDescriptionAdditional": series.label,
            "ImageComments": f"{series.title} x {scale:g}",
        }
        warnings = []
        if series is not IMAGE and peak and np.median(inside) < _ONE_PERCENT:
            warnings.append(
                f"the {series.name} map spans too wide a range for 12 bits, so most of its values "
                "are rounded by more than 1%; use output.format=float"
            )
        return np.rint(scaled).astype(np.uint16), attributes, warnings
