"""A comparison as one HTML page that needs nothing else, in the report's style."""

import base64
from importlib import resources

from ..report.page import rendered
from .labels import skipped, standing
from .multiband import shift_text
from .study import Study
from .verdict import Verdict


def html_page(
    study: Study, verdict: Verdict, failures: list[str], coil_png: bytes, trials_png: bytes
) -> str:
    """`failures` describe the trials that have no row."""
    trials = [row.trial for row in verdict.rows]
    shared = [one for one in trials[0].warnings if all(one in t.warnings for t in trials)]
    return rendered(
        (resources.files(__package__) / "page.html").read_text("utf-8"),
        study=study,
        verdict=verdict,
        failures=failures,
        shared_warnings=shared,
        has_slices=any(trial.image.slices > 1 for trial in trials),
        has_sequences=any(trial.is_sequence for trial in trials),
        settings=study.settings.flat(),
        skipped=skipped,
        standing=standing,
        shift_text=shift_text,
        coil_png=base64.b64encode(coil_png).decode(),
        trials_png=base64.b64encode(trials_png).decode(),
    )
