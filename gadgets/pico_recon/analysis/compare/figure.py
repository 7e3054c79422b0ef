"""The picture of a comparison."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from ...formats.output import G_FACTOR, IMAGE, SNR
from ..report.figures import COLOURS, png
from .study import Trial


def comparison_png(trials: list[Trial], snr_floor: float | None) -> bytes:
    """Curves of g, SNR and image error, above each trial's image and maps on common scales."""
    figure = Figure(figsize=(max(10, 1.9 * len(trials)), 9), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 2.2))[:, 0]
    _curves(top, trials, snr_floor)
    grid = bottom.subplots(3, len(trials), squeeze=False)
    for index, (row, series) in enumerate(zip(grid, (IMAGE, G_FACTOR, SNR), strict=True)):
        planes = [trial.planes[index] for trial in trials]
        high = np.percentile(planes, 99.5)
        for axes, plane in zip(row, planes, strict=True):
            picture = axes.imshow(plane, cmap=COLOURS[series], vmin=0, vmax=high)
            axes.set_axis_off()
        bottom.colorbar(picture, ax=row, label=series.title)
    for axes, trial in zip(grid[0], trials, strict=True):
        axes.set_title(
            f"{trial.method}\nR = {trial.acceleration:g}, λ = {trial.lambda_:g}", fontsize=9
        )
    return png(figure)


def _curves(figure: SubFigure, trials: list[Trial], snr_floor: float | None) -> None:
    by_lambda = len({(trial.method, trial.acceleration) for trial in trials}) < len(trials)
    lines: dict[str, list[Trial]] = {}
    for trial in trials:
        name = f"{trial.method}, R = {trial.acceleration:g}" if by_lambda else trial.method
        lines.setdefault(name, []).append(trial)
    panels = figure.subplots(1, 3)
    for name, line in lines.items():
        x = [f"{t.lambda_ if by_lambda else t.acceleration:g}" for t in line]
        values = [(t.g.median, t.snr.median, 100 * t.image_error) for t in line]
        for axes, y in zip(panels, np.transpose(values), strict=True):
            axes.plot(x, y, "o-", label=name)
    for axes, title in zip(panels, ("Median g", "Median SNR", "Image error (%)"), strict=True):
        axes.set(title=title, xlabel="λ" if by_lambda else "R")
        axes.set_ylim(bottom=0)
    if by_lambda or len(lines) > 1:
        panels[0].legend()
    if snr_floor is not None:
        panels[1].axhline(snr_floor, color="crimson", linestyle="--")
