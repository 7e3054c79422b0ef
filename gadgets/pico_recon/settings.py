"""The one settings tree behind YAML, `--set`, chain properties and Python."""

import dataclasses
import difflib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .base.errors import InputError

Parser = Callable[[str], object]


def _choice(*options: str) -> Parser:
    def parse(text: str) -> str:
        if text not in options:
            raise ValueError("one of " + ", ".join(options))
        return text

    return parse


def _number(low: float, high: float, whole: bool = False) -> Parser:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or (whole and not value.is_integer()):
            raise ValueError(f"a {'whole ' * whole}number from {low:.10g} to {high:.10g}")
        return int(value) if whole else value

    return parse


def _flag(text: str) -> bool:
    if text not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("true or false")
    return text in ("true", "yes", "on", "1")


def _smoothing(text: str) -> object:
    # YAML readers turn a bare `off` into False.
    return _choice("auto", "off")("off" if text == "false" else text)


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", text):
        raise ValueError("auto, cpu, cuda or cuda:N")
    return text


def _setting(default: object, parse: Parser) -> Any:
    return dataclasses.field(default=default, metadata={"parse": parse})


@dataclass(frozen=True)
class ReconSettings:
    method: str = _setting("sense", _choice("sense", "tv"))
    lambda_: float | None = _setting(None, _number(0, 1000))
    tolerance: float = _setting(1e-5, _number(1e-7, 0.1))
    max_iterations: int = _setting(500, _number(1, 10_000, whole=True))
    use_calibration_lines: bool = _setting(False, _flag)


@dataclass(frozen=True)
class NoiseMapSettings:
    estimator: str = _setting("auto", _choice("auto", "exact", "coloured", "pico", "pmr"))
    target_error: float = _setting(0.01, _number(1e-4, 0.5))
    samples: int | None = _setting(None, _number(1, 100_000, whole=True))
    max_samples: int = _setting(4096, _number(2, 100_000, whole=True))
    time_budget: float | None = _setting(None, _number(0.001, 86_400))
    smoothing: str | None = _setting(None, _smoothing)
    probe: str = _setting("phase", _choice("phase", "rademacher", "gaussian"))


@dataclass(frozen=True)
class CoilSettings:
    method: str = _setting("espirit", _choice("espirit", "jsense"))
    virtual: int | None = _setting(None, _number(1, 256, whole=True))
    calibration_size: int = _setting(24, _number(6, 64, whole=True))
    kernel_size: int = _setting(6, _number(2, 12, whole=True))
    threshold: float = _setting(0.02, _number(1e-5, 0.5))
    crop: float = _setting(0.9, _number(0, 0.999))
    reuse: bool = _setting(True, _flag)


@dataclass(frozen=True)
class InputSettings:
    trajectory_units: str = _setting(
        "auto", _choice("auto", "normalised", "radians", "cycles_per_fov", "per_metre")
    )
    prewhitened: bool | None = _setting(None, _flag)
    check_noise: bool = _setting(True, _flag)
    vendor: str = _setting("auto", _choice("auto", "siemens", "generic"))
    reversed_axes: str = _setting(
        "auto", _choice("auto", "none", "x", "y", "z", "xy", "xz", "yz", "xyz")
    )
    frame_counter: str | None = _setting(
        None, _choice("average", "segment", *(f"user_{index}" for index in range(8)))
    )


@dataclass(frozen=True)
class OutputSettings:
    complex: bool = _setting(False, _flag)
    format: str = _setting("float", _choice("float", "scanner"))


@dataclass(frozen=True)
class Settings:
    recon: ReconSettings = dataclasses.field(default_factory=ReconSettings)
    noise_map: NoiseMapSettings = dataclasses.field(default_factory=NoiseMapSettings)
    coils: CoilSettings = dataclasses.field(default_factory=CoilSettings)
    input: InputSettings = dataclasses.field(default_factory=InputSettings)
    output: OutputSettings = dataclasses.field(default_factory=OutputSettings)
    device: str = _setting("auto", _device)
    seed: int = _setting(0, _number(0, 2**32 - 1, whole=True))

    def updated(self, changes: Mapping[str, object]) -> "Settings":
        """A checked copy with `changes`, given nested or with dotted keys, as values or text."""
        settings = self
        for key, value in flatten(changes):
            path, field = _find(key)
            settings = _replace(settings, path, _parse(key, field, value))
        return settings

    def flat(self) -> dict[str, object]:
        """Every setting by its dotted key."""
        return {key: _get(self, path) for key, (path, _) in _FIELDS.items()}


def _fields(owner: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for field in dataclasses.fields(owner):
        if "parse" in field.metadata:
            yield (*path, field.name), field
        else:
            yield from _fields(field.type, (*path, field.name))


_FIELDS = {".".join(path).rstrip("_"): (path, field) for path, field in _fields(Settings)}
KEYS = tuple(_FIELDS)
# The defaults at the scanner, where a hard frame must not hold up the next.
INLINE = Settings(noise_map=NoiseMapSettings(time_budget=20.0))


def flatten(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in tree.items():
        key = prefix + str(name).strip().lower()
        if isinstance(value, Mapping) and not prefix:
            yield from flatten(value, key + ".")
        else:
            yield key, value


def _find(key: str) -> tuple[tuple[str, ...], Any]:
    if key not in _FIELDS:
        same_end = [known for known in KEYS if known.endswith(key.rpartition(".")[2])]
        nearest = (
            same_end if len(same_end) == 1 else difflib.get_close_matches(key[:80], KEYS, 1, 0)
        )
        raise InputError(f"unknown setting {key[:80]!r}; the nearest is {nearest[0]}")
    return _FIELDS[key]


def _parse(key: str, field: Any, value: object) -> object:
    text = str(value).strip().lower()
    if field.default is None and text in ("none", "null", "~", ""):
        return None
    try:
        return field.metadata["parse"](text)
    except ValueError as expected:
        if field.default is None and text == "auto":
            return None
        raise InputError(f"{key} must be {expected}, not {str(value)[:80]!r}") from None


def _get(owner: object, path: tuple[str, ...]) -> object:
    return _get(getattr(owner, path[0]), path[1:]) if path else owner


def _replace(owner: Any, path: tuple[str, ...], value: object) -> Any:
    if len(path) > 1:
        value = _replace(getattr(owner, path[0]), path[1:], value)
    return dataclasses.replace(owner, **{path[0]: value})
