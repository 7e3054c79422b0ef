"""The parameters that the console shows. Their choices and ranges come from the settings."""

import math
from typing import Any

from ...base import limits
from ...inline.peer_settings import AS_PRESET, ZERO_IS_AS_PRESET, parameter_id
from ...settings import INLINE, Settings
from ...settings_files import presets, with_preset

Json = dict[str, Any]

# Each setting's label and explanation. The schema allows 13 besides `config`.
OFFERED = {
    "recon.method": ("Method", "The reconstruction."),
    "recon.lambda": ("Lambda", "Regularisation. With auto it is chosen for the scan."),
    "recon.max_iterations": ("Iterations", "The most iterations for the image and each probe."),
    "recon.use_calibration_lines": (
        "Use reference lines",
        "Add embedded calibration-only lines to the image.",
    ),
    "noise_map.estimator": ("Map estimator", "With none, only the image is made."),
    "noise_map.target_error": ("Map error", "Sampling stops at this relative error."),
    "noise_map.time_budget": ("Map time", "Seconds for the maps of one frame."),
    "noise_map.correct_rss_bias": (
        "Correct RSS bias",
        "For rss, take the bias of faint voxels out of the SNR map.",
    ),
    "coils.method": ("Coil maps", "The maps of jsense cover the whole field of view."),
    "coils.virtual": ("Virtual coils", "Compress to this many coils."),
    "input.trajectory_units": ("Trajectory units", "For non-Cartesian scans."),
    "input.reversed_axes": (
        "Reversed axes",
        "The image axes that run against their stated directions.",
    ),
}
_SERVER_LIMITS = {
    "recon.max_iterations": limits.PEER_ITERATIONS,
    "noise_map.time_budget": limits.PEER_SECONDS,
}
# Open Recon's real numbers come in steps of 0.1, so small ones are offered as a list.
_STEPS = (0, 0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)


def parameters() -> list[Json]:
    """The preset, then settings whose defaults leave the preset as it is."""
    # In this container, `default` would be a second name for `scanner`.
    names = ["scanner", *(name for name in presets() if name not in ("scanner", "default"))]
    config = _titles("config", "Preset", "The settings that the other parameters start from.")
    return [config | _choice(names), *map(_parameter, OFFERED)]


def _parameter(key: str) -> Json:
    label, meaning = OFFERED[key]
    usual = _text(INLINE.flat()[key])
    if key in ZERO_IS_AS_PRESET:
        meaning += f" 0 keeps the preset's value, usually {usual.replace('auto', 'all')}."
        most = min(_schema(key)["maximum"], _SERVER_LIMITS.get(key, math.inf))
        values = {"type": "int", "minimum": 0, "maximum": int(most), "default": 0}
    else:
        meaning += f" The preset's value is usually {usual}."
        values = _choice([AS_PRESET, *map(_text, _values(key))])
    return _titles(parameter_id(key), label, meaning) | values


def _values(key: str) -> list[object]:
    schema = _schema(key)
    if "enum" in schema:
        return list(schema["enum"])
    if schema["type"] == "boolean":
        return [False, True]
    in_presets = {with_preset(INLINE, name).flat()[key] for name in presets()}
    numbers = {value for value in in_presets if isinstance(value, float)}
    numbers |= {step for step in _STEPS if schema["minimum"] <= step <= schema["maximum"]}
    automatic = [None] if None in in_presets else []
    return [*automatic, *sorted(numbers)]


def _schema(key: str) -> Json:
    """The JSON schema of a setting's values other than None."""
    section, _, name = key.partition(".")
    fields = getattr(Settings(), section).model_json_schema()["properties"]
    field = fields.get(name) or fields[name + "_"]  # `lambda` is a keyword of Python
    schema: Json = field.get("anyOf", [field])[0]
    return schema


def _text(value: object) -> str:
    if value is None:
        return "auto"
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _titles(identifier: str, label: str, meaning: str) -> Json:
    return {"id": identifier, "label": {"en": label}, "information": {"en": meaning}}


def _choice(values: list[str]) -> Json:
    """The first value is the default."""
    listed = [{"id": value, "name": {"en": value}} for value in values]
    return {"type": "choice", "values": listed, "default": values[0]}
