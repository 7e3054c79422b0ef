"""The figure of a coil paper: the SNR map, the channels' correlation, and a grid of 1/g maps."""

import io
import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ...base.arrays import Array
from ...calibration.whitening import correlation_of
from ...formats.output import G_FACTOR, SNR
from ..report.figures import colour_scale, colours_of, png
from .labels import REJECTED, drawable, sampling_name, standing
from .study import Study
from .verdict import Row

_WIDTH, _TOP_HEIGHT = 7.0, 2.5  # inches; the width is that of a journal's two columns
_MAPS_WIDTH, _WIDEST_MAP = 6.0, 2.2
_LINE_HEIGHT = 0.135  # of a line of text
_MOST_COLUMNS = 4
_DPI = 300
_LEAST_ASPECT, _MOST_ASPECT = 0.25, 2.0  # of the room that a map gets


def coil_figure(study: Study, rows: list[Row]) -> tuple[bytes, bytes]:
    """As PNG and PDF. A volume shows its central partition."""
    # Journals refuse the Type 3 fonts that a PDF would have by default.
    with matplotlib.rc_context({"font.size": 8, "axes.titlesize": 8, "pdf.fonttype": 42}):
        figure = _figure(study, rows)
        picture, pdf = png(figure, _DPI), io.BytesIO()
        figure.set_layout_engine("none")  # it is laid out by now
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return picture, pdf.getvalue()


def _figure(study: Study, rows: list[Row]) -> Figure:
    _, height, width = study.full.label.fov
    _, lines, columns = study.object.shape
    aspect = height / width if min(height, width) > 0 else lines / columns
    down = math.ceil(len(rows) / _MOST_COLUMNS)
    across = math.ceil(len(rows) / down)
    titles = [_title(row, rows) for row in rows]
    captions = [_caption(row) for row in rows]
    text_lines = sum(max(text.count("\n") + 1 for text in texts) for texts in (titles, captions))
    map_height = min(_MAPS_WIDTH / across, _WIDEST_MAP) * np.clip(
        aspect, _LEAST_ASPECT, _MOST_ASPECT
    )
    grid_height = down * (map_height + _LINE_HEIGHT * (text_lines + 1)) + 2 * _LINE_HEIGHT
    figure = Figure(figsize=(_WIDTH, _TOP_HEIGHT + grid_height), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(_TOP_HEIGHT, grid_height))[
        :, 0
    ]
    _snr_and_correlation(top, study, aspect)

    inverse = [1 / np.ma.masked_equal(_central(row.trial.maps.g * study.object), 0) for row in rows]
    # Regularisation takes 1/g above 1. A rejected trial must not darken the others by that.
    kept = [one for one, row in zip(inverse, rows, strict=True) if not row.objections]
    high = max([1.0, *(np.percentile(one.compressed(), 99.5) for one in kept if one.count())])
    grid = bottom.subplots(down, across, squeeze=False)
    for axes, row, plane, title, caption in zip(
        grid.flat, rows, inverse, titles, captions, strict=False
    ):
        picture = _map(axes, plane, colours_of(G_FACTOR), high, aspect)
        colour = REJECTED if row.objections else "black"
        axes.set_title(title, color=colour, pad=3)
        axes.set_xlabel(caption, color=colour, labelpad=2)
        if row.objections:
            for ends in ((0, 1), (1, 0)):
                axes.plot((0, 1), ends, color=REJECTED, linewidth=1, transform=axes.transAxes)
    for axes in grid.flat[len(rows) :]:
        axes.set_axis_off()
    bottom.colorbar(picture, ax=grid, label="1/g", shrink=0.8 / down, aspect=15)
    bottom.supxlabel(
        "Below each map: the mean / 95th percentile / maximum of g in the object", size=8
    )
    return figure


def _title(row: Row, rows: list[Row]) -> str:
    trial, details = row.trial, []
    if len({one.trial.method for one in rows}) > 1 or trial.method != "sense":
        details.append(trial.method)
    if any(one.trial.lambda_ for one in rows):
        details.append(f"λ = {trial.lambda_:g}")
    return "\n".join(map(drawable, filter(None, [sampling_name(trial), ", ".join(details)])))


def _caption(row: Row) -> str:
    g = row.trial.common_g
    figures = " / ".join(f"{v:.2f}" if v < 100 else f"{v:.0f}" for v in (g.mean, g.p95, g.max))
    return "\n".join(filter(None, [figures, drawable(standing(row))]))


def _snr_and_correlation(figure: SubFigure, study: Study, aspect: float) -> None:
    """Data that were whitened upstream do not have the channels' own noise."""
    left, right = figure.subplots(1, 2)
    snr = _central(study.full_maps.snr)
    picture = _map(left, snr, colours_of(SNR), colour_scale(SNR, snr, False)[1], aspect)
    left.set_title("SNR with all the data")
    figure.colorbar(picture, ax=left)
    noise = study.full.frame.noise
    if noise.covariance is None:
        right.set_axis_off()
        right.text(
            0.5, 0.5, "The channels' correlation is unknown:\nthe data came whitened", ha="center"
        )
        return
    matrix = right.imshow(correlation_of(noise.covariance), vmin=0, vmax=1, interpolation="none")
    source = ", estimated from the data" if noise.source == "estimated" else ""
    right.set(title=f"Noise correlation{source}", xlabel="Channel", ylabel="Channel")
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    figure.colorbar(matrix, ax=right)


def _map(axes: Axes, plane: Array, colours: str, high: float, aspect: float) -> AxesImage:
    axes.set(xticks=[], yticks=[], facecolor="black")
    extent = 0, 1, aspect, 0
    return axes.imshow(plane, cmap=colours, vmin=0, vmax=high, extent=extent, interpolation="none")


def _central(volume: Array) -> Array:
    plane: Array = volume[len(volume) // 2]
    return plane
