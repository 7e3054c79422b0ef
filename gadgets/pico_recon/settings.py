"""The one settings tree behind YAML, `--set`, chain properties and Python."""

import difflib
import functools
from collections.abc import Iterator, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter
from pydantic.fields import FieldInfo

from .base import limits
from .base.errors import InputError

_SHOWN = 80  # characters of a user's key or value in a message
_UNSET = ("none", "null", "~", "")
_LONGEST_TIME = 1e6  # ms

BUILT_IN_METHODS = ("sense", "tv", "wavelet", "grappa", "rss")
JOINT_METHODS = ("sense", "tv", "wavelet")  # these can solve for several components at once
MULTIBAND_METHODS = (*JOINT_METHODS, "grappa")


def installed_methods() -> dict[str, EntryPoint]:
    """By their names. Nothing is imported for this."""
    return {entry.name.lower(): entry for entry in entry_points(group="pico_recon.methods")}


def _known_method(name: str) -> str:
    if name not in BUILT_IN_METHODS and name not in installed_methods():
        raise ValueError(name)
    return name


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class ReconSettings(Section):
    method: Annotated[str, AfterValidator(_known_method)] = Field(
        default="sense",
        description=f"one of {', '.join(BUILT_IN_METHODS)}, or the name of an installed method",
        json_schema_extra={"enum": [*BUILT_IN_METHODS]},
    )
    lambda_: float | None = Field(default=None, ge=0, le=1000)
    tolerance: float = Field(default=1e-5, ge=1e-7, le=0.1)
    max_iterations: int = Field(default=500, ge=1, le=10_000)
    use_calibration_lines: bool = False
    timeout: float = Field(default=600.0, ge=0.001, le=86_400)


class NoiseMapSettings(Section):
    estimator: Literal["auto", "exact", "coloured", "pico", "pmr", "none"] = "auto"
    target_error: float = Field(default=0.01, ge=1e-4, le=0.5)
    samples: int | None = Field(default=None, ge=1, le=100_000)
    max_samples: int = Field(default=4096, ge=2, le=100_000)
    time_budget: float | None = Field(default=None, ge=0.001, le=86_400)
    smoothing: Literal["auto", "off"] | None = None
    probe: Literal["phase", "rademacher", "gaussian"] = "phase"
    correct_rss_bias: bool = False


class CoilSettings(Section):
    method: Literal["espirit", "jsense"] = "espirit"
    sets: int = Field(default=1, ge=1, le=2)
    support: Literal["signal", "object"] = "signal"
    virtual: int | None = Field(default=None, ge=1, le=256)
    calibration_size: int = Field(default=24, ge=6, le=64)
    kernel_size: int = Field(default=6, ge=2, le=12)
    threshold: float = Field(default=0.02, ge=1e-5, le=0.5)
    crop: float = Field(default=0.9, ge=0, le=0.999)
    reuse: bool = True


TrajectoryUnits = Literal["auto", "normalised", "radians", "cycles_per_fov", "per_metre"]
FrameCounter = Literal[
    "average",
    "segment",
    "user_0",
    "user_1",
    "user_2",
    "user_3",
    "user_4",
    "user_5",
    "user_6",
    "user_7",
]


class InputSettings(Section):
    trajectory_units: TrajectoryUnits = "auto"
    prewhitened: bool | None = None
    check_noise: bool = True
    vendor: Literal["auto", "siemens", "generic"] = "auto"
    reversed_axes: Literal["auto", "none", "x", "y", "z", "xy", "xz", "yz", "xyz"] = "auto"
    frame_counter: FrameCounter | None = None
    echo_time_shifting: bool = True
    correct_delays: bool | None = None


class FieldMapSettings(Section):
    accuracy: float = Field(default=1e-3, ge=1e-5, le=0.1)
    from_dual_echo: bool = True
    keep: bool = False
    echo_time_difference: float | None = Field(default=None, ge=0.01, le=100)


class MultibandSettings(Section):
    factor: int | None = Field(default=None, ge=1, le=limits.SIMULTANEOUS_SLICES)
    shift: float | None = Field(default=None, ge=-1, le=1)


def times_in(text: str) -> tuple[float, ...]:
    """From numbers between commas or spaces. A list of YAML, JSON or Python has brackets too."""
    times = tuple(map(float, text.strip("[]()").replace(",", " ").split()))
    if not times or not all(0 <= time <= _LONGEST_TIME for time in times):
        raise ValueError(text)
    return times


def _plain_times(text: str) -> str:
    return ",".join(f"{time:.10g}" for time in times_in(text))


class FitSettings(Section):
    model: Literal["none", "decay", "inversion", "phase"] = "none"
    times: Annotated[str, AfterValidator(_plain_times)] | None = Field(
        default=None, description="times in ms, one for each contrast, such as 10,20,40"
    )
    echoes: Literal["auto", "spin", "gradient", "bipolar"] = "auto"


class OutputSettings(Section):
    coefficients: bool = False
    complex: bool = False
    response: bool = False
    noise_units: bool = False
    format: Literal["float", "scanner"] = "float"


class Settings(Section):
    recon: ReconSettings = ReconSettings()
    noise_map: NoiseMapSettings = NoiseMapSettings()
    coils: CoilSettings = CoilSettings()
    input: InputSettings = InputSettings()
    field_map: FieldMapSettings = FieldMapSettings()
    multiband: MultibandSettings = MultibandSettings()
    fit: FitSettings = FitSettings()
    output: OutputSettings = OutputSettings()
    device: str = Field(
        default="auto",
        pattern=r"^(auto|cpu|cuda(:[0-9]{1,3})?)$",
        description="auto, cpu, cuda or cuda:N",
    )
    seed: int = Field(default=0, ge=0, le=2**32 - 1)

    def updated(self, changes: Mapping[str, object]) -> "Settings":
        """A checked copy with `changes`, given nested or with dotted keys, as values or text."""
        settings = self
        for key, given in flatten(changes):
            path, _ = _find(key)
            value = _parse(key, given)
            if len(path) > 1:
                value = getattr(settings, path[0]).model_copy(update={path[1]: value})
            settings = settings.model_copy(update={path[0]: value})
        return settings

    def with_method(self, name: str) -> "Settings":
        """Unchecked, for a method that Python or the command line gives. No text can choose one."""
        return self.model_copy(update={"recon": self.recon.model_copy(update={"method": name})})

    def flat(self) -> dict[str, object]:
        """Every setting by its dotted key."""
        return {key: functools.reduce(getattr, path, self) for key, (path, _) in _FIELDS.items()}


def _fields() -> Iterator[tuple[tuple[str, ...], FieldInfo]]:
    for name, field in Settings.model_fields.items():
        if isinstance(field.default, Section):
            inner = type(field.default).model_fields
            yield from (((name, leaf), inner[leaf]) for leaf in inner)
        else:
            yield (name,), field


# Python's keyword `lambda` needs a trailing underscore, which its key has not.
_FIELDS = {".".join(path).rstrip("_"): (path, field) for path, field in _fields()}
KEYS = tuple(_FIELDS)
LISTS = ("fit.times",)  # the keys that take several values
SECTIONS = tuple(dict.fromkeys(key.partition(".")[0] for key in KEYS if "." in key))
# The defaults at the scanner, where the maps of a hard frame must still come in time.
INLINE = Settings(recon=ReconSettings(timeout=60.0), noise_map=NoiseMapSettings(time_budget=20.0))


def flatten(tree: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Dotted keys in lower case, and their values."""
    for name, value in tree.items():
        key = prefix + str(name).strip().lower()
        if isinstance(value, Mapping) and not prefix:
            yield from flatten(value, key + ".")
        else:
            yield key, value


def _find(key: str) -> tuple[tuple[str, ...], FieldInfo]:
    if key in _FIELDS:
        return _FIELDS[key]
    nearest = [known for known in KEYS if known.endswith(key.rpartition(".")[2])]
    if len(nearest) != 1:
        nearest = difflib.get_close_matches(key[:_SHOWN], KEYS, n=1, cutoff=0)
    raise InputError(f"unknown setting {key[:_SHOWN]!r}; the nearest is {nearest[0]}")


def _parse(key: str, given: object) -> object:
    """Every value is read from its text, so that all sources of settings agree."""
    text = str(given).strip().lower()
    adapter, schema = _validator(key)
    optional = _FIELDS[key][1].default is None
    if optional and text in _UNSET:
        return None
    if text == "false" and "off" in schema.get("enum", ()):
        text = "off"  # YAML readers turn a bare `off` into False
    try:
        # pydantic alone would refuse 1e3 as a whole number.
        return adapter.validate_python(float(text) if "minimum" in schema else text)
    except ValueError:
        if optional and text == "auto":
            return None
        expected = _FIELDS[key][1].description or _expected(schema)
        raise InputError(f"{key} must be {expected}, not {str(given)[:_SHOWN]!r}") from None


@functools.cache
def _validator(key: str) -> tuple[TypeAdapter[Any], dict[str, Any]]:
    """With the JSON schema of the values other than None."""
    field = _FIELDS[key][1]
    annotation: Any = Annotated[field.annotation, field]
    adapter = TypeAdapter(annotation)
    schema = adapter.json_schema()
    return adapter, schema.get("anyOf", [schema])[0]


def _expected(schema: dict[str, Any]) -> str:
    if "enum" in schema:
        return "one of " + ", ".join(schema["enum"])
    if schema["type"] == "boolean":
        return "true or false"
    kind = "whole number" if schema["type"] == "integer" else "number"
    return f"a {kind} from {schema['minimum']:.10g} to {schema['maximum']:.10g}"
