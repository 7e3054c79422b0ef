"""Figures and table rows for the paper's experiments."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pico_recon.analysis.report.figures import png
from pico_recon.base.arrays import Array


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*cells: object) -> str:
    return row(*cells) + "\n" + "|---" * len(cells) + "|"


def save_maps(path: Path, rows: Sequence[Mapping[str, Array]], label: str) -> None:
    """Rows of titled maps, on one colour scale."""
    figure = Figure(figsize=(1.8 * len(rows[0]) + 1, 1.9 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    low, high = np.percentile([m for maps in rows for m in maps.values()], [1, 99])
    for line, maps in zip(grid, rows, strict=True):
        for axes, (title, values) in zip(line, maps.items(), strict=True):
            picture = axes.imshow(values.squeeze(), vmin=low, vmax=high)
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    figure.colorbar(picture, ax=grid, label=label)
    path.write_bytes(png(figure))


def save_curves(path: Path, curves: Mapping[str, tuple[Sequence, Sequence]], x: str) -> None:
    """Errors, as fractions, on logarithmic axes."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, (positions, errors) in curves.items():
        axes.loglog(positions, 100 * np.array(errors), ".-", label=label)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xlabel=x, ylabel="True error (%)")
    axes.legend(fontsize=8)
    path.write_bytes(png(figure))
