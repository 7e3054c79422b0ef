"""The figures of a report. They are also its JSON."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, texts
from ...calibration.object import object_mask
from ...calibration.whitening import channel_faults
from ...formats.mrd.saved import SavedFrame, SavedImage
from ...formats.output import FIT_ERROR, G_FACTOR, IMAGE, NOISE, OF_A_FIT, RESPONSE, SNR
from ...pipeline.figures import is_empty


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
    maps: dict[str, Summary]  # inside the object, by the series' names; none if they failed
    snr_p5: float | None  # the 5th percentile of the SNR inside the object
    empty: bool  # it holds noise alone, so its figures are those of everywhere that has maps
    object_voxels: int
    method: str
    estimator: str
    samples: int
    estimated_error: float | None
    noise_source: str
    warnings: list[str]
    warning_codes: list[str]  # one for each of `warnings`
    regions: list[dict[str, Any]]  # those of `recon --regions`
    pairs: list[dict[str, Any]]
    leakage: float | None = None  # from the other simultaneous slices; see recon/leakage.py


@dataclass(frozen=True)
class Channels:
    names: list[str]
    noise: list[float]  # the standard deviation of a complex sample
    correlation: list[list[float]]
    outliers: list[str]


def frame_figures(frame: SavedFrame, channels: Channels | None) -> FrameFigures:
    """`channels` are those of the frame's scan."""
    images = frame.images
    described = images.get(NOISE) or next(iter(images.values()))
    warnings = {text: code for image in images.values() for text, code in image.warnings}
    maps, snr_p5, empty, voxels = {}, None, False, 0
    if images.keys() >= {IMAGE, G_FACTOR, SNR, NOISE}:
        image, noise = images[IMAGE].pixels, images[NOISE].pixels
        inside = object_mask(image, noise)
        present = [series for series in (G_FACTOR, SNR, NOISE, RESPONSE) if series in images]
        maps = {series.name: Summary.of(images[series].pixels[inside]) for series in present}
        if images.keys() >= {*OF_A_FIT}:
            known = inside & (images[FIT_ERROR].pixels > 0)
            maps |= {s.name: Summary.of(images[s].pixels[known]) for s in OF_A_FIT if known.any()}
        voxels = int(inside.sum())
        snr_p5 = float(np.percentile(images[SNR].pixels[inside], 5)) if voxels else 0.0
        empty = is_empty(image, noise, _channels_in_magnitude(described, channels))
    else:
        warnings["this frame has no maps"] = Code.NO_MAPS.published
    regions, pairs = _regions(frame)
    return FrameFigures(
        name=str(frame.key),
        counters=frame.key.counters,
        maps=maps,
        snr_p5=snr_p5,
        empty=empty,
        object_voxels=voxels,
        method=described.attribute("PICO_Method"),
        estimator=described.attribute("PICO_Estimator"),
        samples=int(described.attribute("PICO_Samples", "0")),
        estimated_error=float(described.attribute("PICO_EstimatedError", "0")) if maps else None,
        noise_source=described.attribute("PICO_NoiseSource"),
        warnings=list(warnings),
        warning_codes=list(warnings.values()),
        regions=regions,
        pairs=pairs,
        leakage=float(leakage) if (leakage := described.attribute("PICO_Leakage")) else None,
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


def settings_of(image: SavedImage) -> dict[str, Any]:
    return _json_attribute(image, "PICO_Settings")


def _channels_in_magnitude(image: SavedImage, channels: Channels | None) -> int:
    """Where the number is not known it is 1, with which no object is mistaken for noise."""
    if image.attribute("PICO_Method") != "rss" or channels is None:
        return 1
    alive = int(np.count_nonzero(channels.noise))
    return min(alive, settings_of(image).get("coils.virtual") or alive)


def _regions(frame: SavedFrame) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    found = _json_attribute(frame.images[SNR], "PICO_Regions") if SNR in frame.images else {}
    return found.get("regions", []), found.get("pairs", [])


def _json_attribute(image: SavedImage, name: str) -> dict[str, Any]:
    try:
        found = json.loads(image.attribute(name, "{}"))
    except ValueError as error:
        raise InputError(f"the meta attribute {name} is not JSON: {error}") from None
    if not isinstance(found, dict):
        raise InputError(f"the meta attribute {name} is not a JSON object")
    return found
