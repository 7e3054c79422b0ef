"""The picture of a comparison."""

import textwrap

import numpy as np
from matplotlib.figure import Figure, SubFigure

from ...formats.output import G_FACTOR, IMAGE, RESPONSE, SNR
from ..report.figures import colours_of, png
from .study import Trial


def comparison_png(trials: list[Trial], snr_floor: float | None) -> bytes:
    """Curves of g, response, SNR and image error, above each trial's maps on common scales."""
    shown = [s for s in (IMAGE, G_FACTOR, RESPONSE, SNR) if any(s in t.planes for t in trials)]
    size = max(12, 1.9 * len(trials)), 2.8 + 2 * len(shown)
    figure = Figure(figsize=size, layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1.4, len(shown)))[:, 0]
    _curves(top, trials, snr_floor)
    grid = bottom.subplots(len(shown), len(trials), squeeze=False)
    for row, series in zip(grid, shown, strict=True):
        peaks = [np.percentile(t.planes[series], 99.5) for t in trials if series in t.planes]
        # One trial with a huge g must not make the others' maps blank.
        high = min(max(peaks), 2 * np.median(peaks))
        for axes, trial in zip(row, trials, strict=True):
            if series in trial.planes:
                picture = axes.imshow(
                    trial.planes[series], cmap=colours_of(series), vmin=0, vmax=high
                )
            axes.set_axis_off()
        bottom.colorbar(picture, ax=row, label=series.title)
    for axes, trial in zip(grid[0], trials, strict=True):
        axes.set_title(
            f"{_name(trial)}\nR = {trial.acceleration:g}, λ = {trial.lambda_:g}", fontsize=9
        )
    return png(figure)


def _name(trial: Trial) -> str:
    """A user's method may have a long name, with dollar signs that matplotlib takes for TeX."""
    return textwrap.fill(trial.method, width=24).replace("$", r"\$")


def _curves(figure: SubFigure, trials: list[Trial], snr_floor: float | None) -> None:
    by_lambda = len({(trial.method, trial.acceleration) for trial in trials}) < len(trials)
    lines: dict[str, list[Trial]] = {}
    for trial in trials:
        name = f"{_name(trial)}, R = {trial.acceleration:g}" if by_lambda else _name(trial)
        lines.setdefault(name, []).append(trial)
    panels = figure.subplots(1, 4)
    for name, line in lines.items():
        x = [f"{t.lambda_ if by_lambda else t.acceleration:g}" for t in line]
        values = [
            (
                t.g.median,
                t.response.median if t.response else np.nan,
                t.snr.median,
                100 * t.image_error,
            )
            for t in line
        ]
        for axes, y in zip(panels, np.transpose(values), strict=True):
            axes.plot(x, y, "o-", label=name)
    titles = "Median g", "Median response", "Median SNR", "Image error (%)"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="λ" if by_lambda else "R")
        axes.set_ylim(bottom=0)
    if all(np.isnan(trial.image_error) for trial in trials):
        panels[3].set_axis_off()
        panels[3].text(
            0.5,
            0.5,
            "Unknown:\nthe reference is faulty",
            ha="center",
            transform=panels[3].transAxes,
        )
    if by_lambda or len(lines) > 1:
        panels[0].legend()
    if snr_floor is not None:
        panels[2].axhline(snr_floor, color="crimson", linestyle="--")
