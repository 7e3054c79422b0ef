"""Pictures of images and maps."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...formats.mrd.saved import SavedFrame, SavedImage
from ...formats.output import G_FACTOR, IMAGE, NOISE, RESPONSE, SERIES, SNR, Series
from .statistics import Channels

COLOURS = {IMAGE: "gray", G_FACTOR: "viridis", SNR: "magma", NOISE: "cividis", RESPONSE: "plasma"}
# The tops of the colour scales are chosen for appearance.
_LEAST_TOP_OF_G = 1.2
_NOISE_HEADROOM = 1.25  # a noise map is nearly flat, and would look saturated without it


def frames_png(frames: Mapping[str, SavedFrame], inverse_g: bool = False) -> bytes:
    """A row of image, g (or 1/g), SNR and noise for each labelled frame."""
    figure = Figure(figsize=(13, 2.9 * len(frames)), layout="constrained")
    rows = figure.subplots(len(frames), len(SERIES), squeeze=False)
    for row, (label, frame) in zip(rows, frames.items(), strict=True):
        row[0].set_ylabel(label, parse_math=False)
        for axes, series in zip(row, SERIES, strict=True):
            axes.set(xticks=[], yticks=[], title=series.title, facecolor="black")
            if series in frame.images:
                _draw(axes, series, frame.images[series], inverse_g and series is G_FACTOR)
            else:
                axes.text(0.5, 0.5, "missing", color="white", ha="center")
    return png(figure)


def channels_png(channels: Channels) -> bytes:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    bars, matrix = figure.subplots(1, 2, width_ratios=(1.7, 1))
    bars.bar(range(len(channels.noise)), channels.noise)
    bars.set(xlabel="Channel", title="Noise level")
    figure.colorbar(matrix.imshow(channels.correlation, vmin=0, vmax=1), ax=matrix)
    matrix.set(xlabel="Channel", title="Correlation")
    for axis in (bars.xaxis, matrix.xaxis, matrix.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return png(figure)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def _draw(axes: Axes, series: Series, image: SavedImage, inverse: bool) -> None:
    """The central partition. Maps are black where they are 0, outside the coil maps."""
    plane = np.abs(image.pixels[len(image.pixels) // 2])
    shown = plane if series is IMAGE else np.ma.masked_equal(plane, 0)
    if inverse:
        shown = 1 / shown
        axes.set_title("1/g")
    low, high = np.percentile(np.ma.compressed(shown), [0.5, 99.5]) if plane.any() else (0, 1)
    if series is G_FACTOR:
        # The scale has a least width, or rounding in a g of 1 everywhere would look like structure.
        low, high = min(low, 1), max(high, 1 if inverse else _LEAST_TOP_OF_G)
    else:
        low = 0
    if series is NOISE:
        high *= _NOISE_HEADROOM
    width, height, _ = np.maximum(image.head["field_of_view"], 1e-6).tolist()
    picture = axes.imshow(
        shown,
        cmap=COLOURS[series],
        vmin=0 if inverse else low,
        vmax=high,
        extent=(0, width, height, 0),
        interpolation="nearest",
    )
    axes.figure.colorbar(picture, ax=axes, shrink=0.9)
