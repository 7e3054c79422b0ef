"""The figures of a report. They are also its JSON."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, texts
from ...calibration.whitening import channel_faults
from ...formats.mrd.saved import SavedFrame
from ...formats.output import G_FACTOR, IMAGE, NOISE, SNR
from ...pipeline.figures import object_mask


@dataclass(frozen=True)
class Summary:
    median: float
    p95: float
    max: float

    @classmethod
    def of(cls, values: Array) -> "Summary":
        return cls(*np.percentile(values, [50, 95, 100]).tolist() if values.size else (0, 0, 0))


@dataclass(frozen=True)
class FrameFigures:
    name: str
    counters: dict[str, int]
    maps: dict[str, Summary]  # g, snr and noise inside the object; empty if the maps failed
    object_voxels: int
    method: str
    estimator: str
    samples: int
    estimated_error: float | None
    noise_source: str
    warnings: list[str]
    warning_codes: list[str]  # one for each of `warnings`


@dataclass(frozen=True)
class Channels:
    names: list[str]
    noise: list[float]  # the standard deviation of a complex sample
    correlation: list[list[float]]
    outliers: list[str]


def frame_figures(frame: SavedFrame) -> FrameFigures:
    last = list(frame.images.values())[-1]
    warnings = {text: code for image in frame.images.values() for text, code in image.warnings}
    maps, voxels = {}, 0
    if frame.images.keys() >= {IMAGE, G_FACTOR, SNR, NOISE}:
        inside = object_mask(frame.images[IMAGE].pixels, frame.images[NOISE].pixels)
        maps = {s.name: Summary.of(frame.images[s].pixels[inside]) for s in (G_FACTOR, SNR, NOISE)}
        voxels = int(inside.sum())
    else:
        warnings["this frame has no maps"] = Code.NO_MAPS.published
    return FrameFigures(
        name=str(frame.key),
        counters=frame.key.counters,
        maps=maps,
        object_voxels=voxels,
        method=last.attribute("PICO_Method"),
        estimator=last.attribute("PICO_Estimator"),
        samples=int(last.attribute("PICO_Samples", "0")),
        estimated_error=float(last.attribute("PICO_EstimatedError", "0")) if maps else None,
        noise_source=last.attribute("PICO_NoiseSource"),
        warnings=list(warnings),
        warning_codes=list(warnings.values()),
    )


def channel_figures(frame: SavedFrame) -> Channels | None:
    """The channels' noise and correlation, or None.

    Only a scan's first image carries them, and only if the plugin did the whitening.
    """
    meta = frame.images[IMAGE].meta if IMAGE in frame.images else {}
    if "PICO_ChannelNoise" not in meta:
        return None
    names, level = meta["PICO_ChannelNames"], np.array(meta["PICO_ChannelNoise"], float)
    correlation = np.array([row.split() for row in meta["PICO_ChannelCorrelation"]], float)
    outliers = list(texts(channel_faults(level, correlation, names)))
    return Channels(names, level.tolist(), correlation.tolist(), outliers)


def failures(frame: FrameFigures, snr_floor: float | None, g_ceiling: float | None) -> list[str]:
    """The floor holds for the median SNR, and the ceiling for the 95th percentile of g."""
    if not frame.maps:
        has_limits = snr_floor is not None or g_ceiling is not None
        return [f"{frame.name}: no maps to check"] if has_limits else []
    snr, g = frame.maps["snr"].median, frame.maps["g"].p95
    found = []
    # The comparisons are negated so that NaN fails them.
    if snr_floor is not None and not snr >= snr_floor:
        found.append(f"{frame.name}: the median SNR, {snr:.4g}, is below {snr_floor:g}")
    if g_ceiling is not None and not g <= g_ceiling:
        found.append(f"{frame.name}: the 95th percentile of g, {g:.4g}, is above {g_ceiling:g}")
    return found
