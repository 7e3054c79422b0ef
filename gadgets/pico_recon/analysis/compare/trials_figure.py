"""The trials side by side: curves of their figures, above their images and maps."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from ...formats.output import G_FACTOR, IMAGE, RESPONSE, SNR
from ..report.figures import colours_of, png
from .labels import REJECTED, drawable, sampling_name, standing
from .verdict import Row, Verdict, is_plain

_UPRIGHT_CHARACTERS = 25  # fit under a panel; longer names are turned, to make room


def comparison_png(verdict: Verdict) -> bytes:
    """The central partitions, on common scales."""
    rows = verdict.rows
    planes = [{s: v[len(v) // 2].copy() for s, v in row.trial.volumes.items()} for row in rows]
    shown = [s for s in (IMAGE, G_FACTOR, RESPONSE, SNR) if any(s in one for one in planes)]
    size = max(12, 1.9 * len(rows)), 3.4 + 2 * len(shown)
    figure = Figure(figsize=size, layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(1.5, len(shown)))[:, 0]
    _curves(top, verdict)
    grid = bottom.subplots(len(shown), len(rows), squeeze=False)
    for line, series in zip(grid, shown, strict=True):
        peaks = [np.percentile(one[series], 99.5) for one in planes if series in one]
        # One trial with a huge g must not make the others' maps blank.
        high = min(max(peaks), 2 * np.median(peaks))
        for axes, one in zip(line, planes, strict=True):
            if series in one:
                picture = axes.imshow(one[series], cmap=colours_of(series), vmin=0, vmax=high)
            axes.set_axis_off()
        bottom.colorbar(picture, ax=line, label=series.title)
    for axes, row in zip(grid[0], rows, strict=True):
        trial = row.trial
        lines = standing(row), sampling_name(trial), f"{trial.method}, λ = {trial.lambda_:g}"
        title = "\n".join(map(drawable, filter(None, lines)))
        axes.set_title(title, fontsize=9, color=REJECTED if row.objections else "black")
    return png(figure)


def _curves(figure: SubFigure, verdict: Verdict) -> None:
    trials = [row.trial for row in verdict.rows]
    by_lambda = len({(trial.method, trial.pattern) for trial in trials}) < len(trials)
    are_plain = all(is_plain(trial.pattern) for trial in trials)

    def place(row: Row) -> str:
        if by_lambda:
            return f"{row.trial.lambda_:g}"
        return f"{row.trial.acceleration:g}" if are_plain else drawable(row.trial.pattern.name)

    lines: dict[str, list[Row]] = {}
    for row in verdict.rows:
        name = drawable(row.trial.method)
        name += f", {drawable(sampling_name(row.trial))}" if by_lambda else ""
        lines.setdefault(name, []).append(row)
    panels = figure.subplots(1, 4)
    style = "o-" if by_lambda or are_plain else "o"  # nothing lies between two lattices
    for name, line in lines.items():
        for axes, y in zip(panels, np.transpose(list(map(_values, line))), strict=True):
            axes.plot(list(map(place, line)), y, style, label=name)
    if rejected := [row for row in verdict.rows if row.objections]:
        for axes, y in zip(panels, np.transpose(list(map(_values, rejected))), strict=True):
            x = list(map(place, rejected))
            axes.plot(x, y, "x", color=REJECTED, markersize=12, mew=2, label="rejected")
    floor, ceiling = verdict.limits.snr_floor, verdict.limits.error_ceiling
    if floor is not None:
        panels[2].axhline(floor, color=REJECTED, linestyle="--")
    if ceiling is not None:
        panels[3].axhline(100 * ceiling, color=REJECTED, linestyle="--")
    names = set(map(place, verdict.rows))
    titles = "Median g", "Median response", "Median SNR", "Image error (%)"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="λ" if by_lambda else "R" if are_plain else "Pattern")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        if not are_plain and len(names) * max(map(len, names)) > _UPRIGHT_CHARACTERS:
            axes.tick_params("x", labelrotation=90)
    if all(np.isnan(trial.image_error) for trial in trials):
        panels[3].set_axis_off()
        text = "Unknown:\nthe reference is faulty"
        panels[3].text(0.5, 0.5, text, ha="center", transform=panels[3].transAxes)
    if by_lambda or len(lines) > 1 or rejected:
        panels[0].legend()


def _values(row: Row) -> tuple[float, ...]:
    trial = row.trial
    response = trial.response.median if trial.response else np.nan
    return trial.g.median, response, trial.snr.median, 100 * trial.image_error
