"""The columns of compare.csv."""

import math

from .study import Trial
from .verdict import Row


def _figures(trial: Trial) -> dict[str, float]:
    return {
        "R": trial.acceleration,
        "lambda": trial.lambda_,
        "g_median": trial.g.median,
        "g_p95": trial.g.p95,
        "g_max": trial.g.max,
        **({"g_probed": trial.probed_g.median} if trial.probed_g else {}),
        "response": trial.response.median if trial.response else math.nan,
        "snr_median": trial.snr.median,
        "image_error": trial.image_error,
        "map_error": trial.maps.error,
    }


def cells(trial: Trial, with_method: bool) -> dict[str, str]:
    """Those that are known as soon as the trial is done."""
    return {
        **({"method": trial.method} if with_method else {}),
        **_as_text(_figures(trial)),
        "pattern": trial.pattern.name,
        **_as_text({"g_mean": trial.common_g.mean}),
    }


def csv_rows(rows: list[Row], with_method: bool) -> list[dict[str, str]]:
    """All have the same keys."""
    has_slices = any(row.trial.image.slices > 1 for row in rows)
    has_sequences = any(row.trial.is_sequence for row in rows)
    has_ranks = any(row.rank is not None for row in rows)

    def further(row: Row) -> dict[str, float]:
        image, g = row.trial.image, row.trial.common_g
        values = {
            "g_common_p95": g.p95,
            "g_common_max": g.max,
            "rejected": float(bool(row.objections)),
        }
        if has_slices:
            values["multiband"] = image.slices
            values["multiband_shift"] = image.shifts[1] if image.shifts else math.nan
        if has_sequences:
            values["duration"] = row.trial.duration
            values["snr_efficiency"] = row.trial.snr_efficiency
        if has_ranks:
            values["rank"] = math.nan if row.rank is None else row.rank
        return values

    return [cells(row.trial, with_method) | _as_text(further(row)) for row in rows]


def _as_text(values: dict[str, float]) -> dict[str, str]:
    return {name: f"{value:.4g}" for name, value in values.items()}
