"""A report as one HTML page that needs nothing else."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from ... import __version__
from ...formats.output import G_FACTOR, NOISE, SNR
from .statistics import Channels, FrameFigures

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
section { border-top: 1px solid #ccc; margin-top: 1.5rem; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child, td:first-child { text-align: left }
.warning, .failed, .passed { padding: .4rem .8rem; margin: .4rem 0; border-left: 4px solid }
.warning { background: #fff6dd; border-color: #c98a00 }
.failed { background: #fde7e7; border-color: #c22 }
.passed { background: #e6f5e9; border-color: #283 }
"""


def html_page(
    frames: Sequence[tuple[FrameFigures, bytes]],
    channels: tuple[Channels, bytes] | None,
    failures: list[str] | None,
) -> str:
    """Figures come with their PNG. `failures` is None if no limit was set."""
    if failures is None:
        verdict = ""
    elif failures:
        verdict = _notes("failed", failures)
    else:
        verdict = _notes("passed", ["Every frame is within the limits."])
    warnings = dict.fromkeys(warning for frame, _ in frames for warning in frame.warnings)
    overview = [
        (f.name, *(f"{f.maps[m].median:.4g}" if f.maps else "" for m in ("g", "snr")), _error(f))
        for f, _ in frames
    ]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>pico-recon report</title><style>{_STYLE}</style></head><body>
<h1>Noise and SNR report</h1>
{verdict}{_notes("warning", warnings)}
<p>Figures are taken inside the object. Pictures of a volume show its central partition.</p>
{_table(("Frame", "Median g", "Median SNR", "Error of the maps"), overview)}
{"".join(_frame(*frame) for frame in frames)}
<section><h2>Channels</h2>{_channels(channels)}</section>
<p><small>pico-recon {__version__}. For research use.</small></p>
</body></html>
"""


def _frame(frame: FrameFigures, picture: bytes) -> str:
    rows = [
        (series.title, *(f"{value:.4g}" for value in (s.median, s.p95, s.max)))
        for series in (G_FACTOR, SNR, NOISE)
        if (s := frame.maps.get(series.name))
    ]
    how = f"Method: {frame.method}. Noise source: {frame.noise_source}. Error: {_error(frame)}."
    return (
        f"<section><h2>{escape(frame.name.capitalize())}</h2>{_notes('warning', frame.warnings)}"
        f"{_picture(picture, 'Image and maps')}"
        f"{_table(('Map', 'Median', '95th percentile', 'Maximum'), rows) if rows else ''}"
        f"<p>{escape(how)}</p></section>"
    )


def _error(frame: FrameFigures) -> str:
    if frame.estimated_error is None:
        return "no maps"
    sampled = f"{frame.estimated_error:.2%} ({frame.estimator}, {frame.samples} samples)"
    return sampled if frame.samples else "0 (exact)"


def _channels(channels: tuple[Channels, bytes] | None) -> str:
    if channels is None:
        return "<p>The data were whitened upstream, so the channels' own noise is not known.</p>"
    figures, picture = channels
    rows = []
    for index, (name, level) in enumerate(zip(figures.names, figures.noise, strict=True)):
        others = [c for other, c in enumerate(figures.correlation[index]) if other != index]
        rows.append((name, f"{level:.3g}", f"{max(others, default=0):.2f}"))
    return (
        (_notes("warning", figures.outliers) or "<p>No channel stands out.</p>")
        + _picture(picture, "Noise level and correlation of the channels")
        + _table(("Channel", "Noise level", "Largest correlation"), rows)
    )


def _notes(kind: str, texts: Iterable[str]) -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def _picture(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', heading)}{''.join(line('td', row) for row in rows)}</table>"
