"""Pictures of images and maps."""

import io
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...base.arrays import Array
from ...formats.mrd.saved import SavedFrame
from ...formats.output import (
    FIT,
    FIT_ERROR,
    G_FACTOR,
    IMAGE,
    NOISE,
    OF_A_FIT,
    RESPONSE,
    SNR,
    Series,
)
from .orientation import View, view, views_of
from .statistics import Channels

_COLOURS = {IMAGE: "gray", G_FACTOR: "viridis", SNR: "magma", NOISE: "cividis", RESPONSE: "plasma"}
_COLOURS |= {FIT: "inferno", FIT_ERROR: "cividis"}
SHOWN = (IMAGE, G_FACTOR, RESPONSE, SNR, NOISE, *OF_A_FIT)  # the response is what a low g has cost
_PANEL = (3.25, 2.9)  # inches across and down
# Where the letters of each edge stand in a panel, and how they are aligned.
_EDGES = {
    "top": (0.5, 0.99, "center", "top"),
    "right": (0.99, 0.5, "right", "center"),
    "bottom": (0.5, 0.01, "center", "bottom"),
    "left": (0.01, 0.5, "left", "center"),
}
# The tops of the colour scales are chosen for appearance.
_LEAST_TOP_OF_G = 1.2
_ERROR_BAR_HEADROOM = 4  # over the median; those of the faint rim are a hundred times larger
_NOISE_HEADROOM = 1.25  # a noise map is nearly flat, and would look saturated without it


def shown_among(series: Iterable[Series]) -> list[Series]:
    """In their order on a page, and each in the words of its own quantity."""
    return sorted({one: None for one in series if one in SHOWN}, key=SHOWN.index)


def colours_of(series: Series) -> str:
    return "coolwarm" if series.is_signed else _COLOURS[series]


def frames_png(frames: Mapping[str, SavedFrame], inverse_g: bool = False) -> bytes:
    """A row of image, g (or 1/g), SNR, noise and any other maps for each labelled frame.

    A volume has three rows, with the planes through its centre.
    """
    present = [series for frame in frames.values() for series in frame.images]
    columns = shown_among([IMAGE, G_FACTOR, SNR, NOISE, *present])
    planes = [
        (label, frame, layout)
        for label, frame in frames.items()
        for layout in views_of(next(iter(frame.images.values())))
    ]
    figure = Figure(
        figsize=(_PANEL[0] * len(columns), _PANEL[1] * len(planes)), layout="constrained"
    )
    rows = figure.subplots(len(planes), len(columns), squeeze=False)
    for row, (label, frame, layout) in zip(rows, planes, strict=True):
        row[0].set_ylabel(f"{label}\n{layout.name}".strip(), parse_math=False)
        for axes, series in zip(row, columns, strict=True):
            axes.set(xticks=[], yticks=[], title=series.title, facecolor="black")
            if series in frame.images:
                pixels = frame.images[series].pixels
                _draw(axes, series, pixels, layout, inverse_g and series is G_FACTOR)
            else:
                axes.text(0.5, 0.5, "missing", color="white", ha="center")
    return png(figure)


def draw_row(figure: Figure, volumes: Mapping[Series, Array], fov: Sequence[float]) -> None:
    """Fill an empty figure with one frame, in the order of its arrays.

    Both `volumes` and `fov` are (z, y, x).
    """
    figure.set_size_inches(_PANEL[0] * len(volumes), _PANEL[1])
    figure.set_layout_engine("constrained")
    for axes, series in zip(
        figure.subplots(1, len(volumes), squeeze=False)[0], volumes, strict=True
    ):
        axes.set(xticks=[], yticks=[], title=series.title, facecolor="black")
        _draw(axes, series, volumes[series], view(0, volumes[series].shape, fov))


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


def png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def colour_scale(series: Series, values: Array, inverse: bool) -> tuple[float, float]:
    """The values at the two ends of the colours. With `inverse`, they are those of 1/g."""
    magnitude = np.abs(values)
    shown = magnitude[np.isfinite(magnitude) & (magnitude > 0)]
    if not shown.size:
        shown = np.ones(1)
    low, high = np.percentile(1 / shown if inverse else shown, [0.5, 99.5]).tolist()
    if series == FIT_ERROR:
        return 0, min(high, _ERROR_BAR_HEADROOM * float(np.median(shown)))
    if series.is_signed:
        return -high, high
    if inverse or series is RESPONSE:
        return 0, max(high, 1)
    if series is G_FACTOR:
        # The scale has a least width, or rounding in a g of 1 everywhere would look like structure.
        return min(low, 1), max(high, _LEAST_TOP_OF_G)
    return 0, high * _NOISE_HEADROOM if series is NOISE else high


def _draw(axes: Axes, series: Series, pixels: Array, layout: View, inverse: bool = False) -> None:
    """The central plane of `pixels` (z, y, x). Maps are black where 0."""
    plane = layout.central_plane(pixels)
    plane = plane if series.is_signed else np.abs(plane)
    shown = plane if series is IMAGE else np.ma.masked_equal(plane, 0)
    if inverse:
        shown = 1 / shown
        axes.set_title("1/g")
    low, high = colour_scale(series, pixels, inverse)
    picture = axes.imshow(
        shown,
        cmap=colours_of(series),
        vmin=low,
        vmax=high,
        extent=(0, layout.aspect, 1, 0),
        interpolation="nearest",
    )
    axes.figure.colorbar(picture, ax=axes, shrink=0.9)
    for edge, letters in layout.letters.items():
        x, y, across, down = _EDGES[edge]
        backing = {"facecolor": "black", "edgecolor": "none", "pad": 1}
        axes.text(
            x, y, letters, color="white", ha=across, va=down, bbox=backing, transform=axes.transAxes
        )
