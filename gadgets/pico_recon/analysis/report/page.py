"""A report as one HTML page that needs nothing else. Its template, script and style are in web/."""

import dataclasses
from collections import Counter
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib import colormaps

from ... import __version__
from ...base.limits import REGIONS
from ...formats.output import OF_A_FIT
from ..repeats.judgement import outcome_of
from .baseline import Comparison
from .changes import FIGURES
from .contents import Contents
from .figures import colours_of
from .limits import Limits, empty_slices
from .overview import shared_warnings, spreads, summarised
from .title import Title
from .verdict import Verdict

_WEB = resources.files(__package__) / "web"
# They share one scope. The last starts the viewer.
_SCRIPTS = (
    "elements",
    "storage",
    "voxels",
    "charts",
    "stepping",
    "windows",
    "pictures",
    "regions",
    "region_figures",
    "region_editor",
    "downloads",
    "frame_figures",
    "pointer",
    "keyboard",
    "printing",
    "viewer",
)


def html_page(
    contents: Contents,
    limits: Limits,
    comparison: Comparison | None,
    verdict: Verdict,
    title: Title,
) -> str:
    frames = summarised(contents.frames)
    return rendered(
        _text("page.html"),
        title=title,
        contents=contents,
        limits=limits,
        comparison=comparison,
        figure_titles=FIGURES,
        verdict=verdict,
        outcome_of=outcome_of,
        summarised=frames,
        spreads=spreads(frames),
        empty_slices=sorted(empty_slices(contents.frames)),
        warnings=shared_warnings(contents.frames),
        data=_script_data(contents),
        script="\n".join(_text(f"{name}.js") for name in _SCRIPTS),
    )


def rendered(template: str, **values: object) -> str:
    """All text in the `values` is escaped. The `template` may import from web/."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_text),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    return environment.from_string(template).render(version=__version__, **values)


def _script_data(contents: Contents) -> dict[str, Any]:
    scales = contents.planes.shared_scales()
    copies: Counter[str] = Counter()
    frames = []
    for figures, planes in zip(contents.frames, contents.planes.frames, strict=True):
        frame = dataclasses.asdict(figures) | vars(planes)
        frame["views"] = [vars(view) for view in planes.views]
        # Frames of another run or size may have the same counters.
        frame["counters"]["occurrence"] = copies[figures.name]
        copies[figures.name] += 1
        frames.append(frame)
    return {
        "series": [
            {
                "name": s.name,
                "title": s.title,
                "scale": scales[s.name],
                "colours": _table(colours_of(s)),
                "of_a_fit": s in OF_A_FIT,
            }
            for s in contents.planes.series
        ],
        "frames": frames,
        "fingerprint": contents.planes.fingerprint,
        "most_regions": REGIONS,
        "inverse_g": contents.planes.inverse_g,
        "correlation": contents.channels.correlation if contents.channels else None,
        "correlation_colours": _table("viridis"),
    }


def _table(colour_map: str) -> Any:
    """256 colours as (red, green, blue)."""
    return colormaps[colour_map](np.arange(256), bytes=True)[:, :3].tolist()


def _number(value: float | None) -> str:
    if value is None:
        return "–"
    if value == 0 or 1e3 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.4g}"


def _text(name: str) -> str:
    return (_WEB / name).read_text("utf-8")
