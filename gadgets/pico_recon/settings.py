"""The one settings tree behind YAML, `--set`, chain properties and Python.

Its messages are not pydantic's, which do not give the whole range or the nearest key.
"""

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
LINEAR_METHODS = ("sense", "grappa")  # only their noise maps are proportional to the noise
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
        description="How the image is made.",
        json_schema_extra={"enum": [*BUILT_IN_METHODS]},
    )
    lambda_: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        description="The strength of the regularisation, relative to the operator. If unset, it "
        "is chosen for the scan.",
    )
    tolerance: float = Field(
        default=1e-5,
        ge=1e-7,
        le=0.1,
        description="CG's relative residual, or FISTA's relative step, at which the image has "
        "converged.",
    )
    max_iterations: int = Field(
        default=500,
        ge=1,
        le=10_000,
        description="The most iterations for the image, and for each probe.",
    )
    use_calibration_lines: bool = Field(
        default=False, description="Add embedded calibration-only lines to the image."
    )
    timeout: float = Field(
        default=600.0,
        ge=0.001,
        le=86_400,
        description="Seconds that one call of your own method may take.",
    )


class NoiseMapSettings(Section):
    estimator: Literal["auto", "exact", "coloured", "pico", "pmr", "none"] = Field(
        default="auto", description="How the noise map is found. `none` gives the image alone."
    )
    target_error: float = Field(
        default=0.01,
        ge=1e-4,
        le=0.5,
        description="Probing stops at this relative error of the noise map. The default map of a "
        "nonlinear method stops earlier.",
    )
    samples: int | None = Field(
        default=None,
        ge=1,
        le=100_000,
        description="A fixed number of probes or replicas, in place of the target.",
    )
    max_samples: int = Field(
        default=4096,
        ge=2,
        le=100_000,
        description="The most probes or replicas that are spent on reaching the target.",
    )
    time_budget: float | None = Field(
        default=None,
        ge=0.001,
        le=86_400,
        description="Seconds for a frame's maps. An exact map, or the set-up and the first two "
        "samples, are finished even so.",
    )
    smoothing: Literal["auto", "off"] | None = Field(
        default=None,
        description="If unset, estimated maps are smoothed, except those of `pico` and `pmr`.",
    )
    probe: Literal["phase", "rademacher", "gaussian"] = Field(
        default="phase", description="The random values in the probes of `pico`."
    )
    correct_rss_bias: bool = Field(
        default=False, description="For `rss`: take the bias of faint voxels out of the SNR map."
    )


class CoilSettings(Section):
    method: Literal["espirit", "jsense"] = Field(
        default="espirit",
        description="How the coil maps are estimated. Those of `jsense` cover the whole field of "
        "view.",
    )
    sets: int = Field(
        default=1,
        ge=1,
        le=2,
        description="Sets of coil maps. Take 2 for an object that is larger than the field of "
        "view.",
    )
    support: Literal["signal", "object"] = Field(
        default="signal",
        description="The coil maps cover all the `signal`, or end at the `object`, as in coil "
        "papers.",
    )
    virtual: int | None = Field(
        default=None, ge=1, le=256, description="Compress to this many coils."
    )
    calibration_size: int = Field(
        default=24, ge=6, le=64, description="The most samples, along each axis, to calibrate on."
    )
    kernel_size: int = Field(
        default=6,
        ge=2,
        le=12,
        description="The width of the kernel of ESPIRiT or JSENSE, in samples.",
    )
    threshold: float = Field(
        default=0.02, ge=1e-5, le=0.5, description="ESPIRiT's threshold on singular values."
    )
    crop: float = Field(
        default=0.9,
        ge=0,
        le=0.999,
        description="ESPIRiT's maps are 0 where its eigenvalue is below this, unless the data "
        "show signal there.",
    )
    reuse: bool = Field(
        default=True,
        description="Repetitions without calibration lines keep the coil maps, and so the noise "
        "map, until the residual grows by half or shows signal outside them.",
    )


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
    trajectory_units: TrajectoryUnits = Field(
        default="auto", description="The units of a file's trajectory. `normalised` spans ±0.5."
    )
    prewhitened: bool | None = Field(
        default=None,
        description="Whether data without noise readouts have a variance of 2. If unset, data in "
        "a file are taken as not whitened, and data from a chain are tested.",
    )
    check_noise: bool = Field(
        default=True,
        description="Compare a noise scan or `noise_covariance` with the data, which may overrule "
        "its level.",
    )
    vendor: Literal["auto", "siemens", "generic"] = Field(
        default="auto", description="Whose conventions apply. `auto` reads the header."
    )
    reversed_axes: Literal["auto", "none", "x", "y", "z", "xy", "xz", "yz", "xyz"] = Field(
        default="auto",
        description="The image axes that run against their stated directions. `auto` takes the "
        "vendor's.",
    )
    frame_counter: FrameCounter | None = Field(
        default=None, description="A counter whose values are separate images."
    )
    echo_time_shifting: bool = Field(
        default=True,
        description="The shots of segmented EPI are delayed so that time grows evenly along ky. "
        "It matters only with a field map.",
    )
    correct_delays: bool | None = Field(
        default=None,
        description="Correct gradient delays along a trajectory. If unset, only scans that are "
        "read with their Pulseq sequence are corrected.",
    )


class FieldMapSettings(Section):
    accuracy: float = Field(
        default=1e-3,
        ge=1e-5,
        le=0.1,
        description="The largest error of the off-resonance phase factor. It sets the number of "
        "time segments.",
    )
    from_dual_echo: bool = Field(default=True, description="Use a dual-echo scan as the field map.")
    keep: bool = Field(
        default=False,
        description="On a server, this is the dual-echo scan for the later scans of its study.",
    )
    echo_time_difference: float | None = Field(
        default=None,
        ge=0.01,
        le=100,
        description="In ms, if the header's echo times are not those of the dual-echo scan.",
    )


class MultibandSettings(Section):
    factor: int | None = Field(
        default=None,
        ge=1,
        le=limits.SIMULTANEOUS_SLICES,
        description="The number of simultaneous slices. If unset, it comes from the scan.",
    )
    shift: float | None = Field(
        default=None,
        ge=-1,
        le=1,
        description="Slice j of a group is moved along y by j times this share of the field of "
        "view. If unset, it comes from the data.",
    )


def times_in(text: str) -> tuple[float, ...]:
    """From numbers between commas or spaces. A list of YAML, JSON or Python has brackets too."""
    times = tuple(map(float, text.strip("[]()").replace(",", " ").split()))
    if not times or not all(0 <= time <= _LONGEST_TIME for time in times):
        raise ValueError(text)
    return times


def _plain_times(text: str) -> str:
    return ",".join(f"{time:.10g}" for time in times_in(text))


class FitSettings(Section):
    model: Literal["none", "decay", "inversion", "phase"] = Field(
        default="none",
        description="Fit each group of contrasts: `decay` gives T2 or T2*, `inversion` T1, and "
        "`phase` a field map.",
    )
    times: Annotated[str, AfterValidator(_plain_times)] | None = Field(
        default=None, description="If unset, they are the header's echo or inversion times."
    )
    echoes: Literal["auto", "spin", "gradient", "bipolar"] = Field(
        default="auto",
        description="What the header and the flags may not say: `spin` or `gradient` echoes, or "
        "`bipolar` gradient echoes.",
    )


class OutputSettings(Section):
    coefficients: bool = Field(
        default=False, description="With a basis, its coefficients take the place of the frames."
    )
    complex: bool = Field(default=False, description="Series 1 is complex.")
    response: bool = Field(default=False, description="Also give the response map, as series 4000.")
    noise_units: bool = Field(
        default=False,
        description="Also give the complex image divided by its noise map, as series 5000.",
    )
    format: Literal["float", "scanner"] = Field(
        default="float",
        description="`float` for true values, or `scanner` for 12-bit integers with a rescale "
        "slope.",
    )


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
        description="Where to compute. `auto` is CUDA when present.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        le=2**32 - 1,
        description="One seed gives one result, to rounding, unless a time budget stops it.",
    )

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
# What a schema cannot put into words.
_ALLOWED_TEXT = {
    "recon.method": f"one of {', '.join(BUILT_IN_METHODS)}, or the name of an installed method",
    "fit.times": "times in ms, one for each contrast, such as 10,20,40",
    "device": "auto, cpu, cuda or cuda:N",
}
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
        raise InputError(
            f"{key} must be {allowed_values(key)}, not {str(given)[:_SHOWN]!r}"
        ) from None


@functools.cache
def _validator(key: str) -> tuple[TypeAdapter[Any], dict[str, Any]]:
    """With the JSON schema of the values other than None."""
    field = _FIELDS[key][1]
    annotation: Any = Annotated[field.annotation, field]
    adapter = TypeAdapter(annotation)
    schema = adapter.json_schema()
    return adapter, schema.get("anyOf", [schema])[0]


def description_of(key: str) -> str | None:
    return _FIELDS[key][1].description


def allowed_values(key: str) -> str:
    """A setting's type and range, in words."""
    if key in _ALLOWED_TEXT:
        return _ALLOWED_TEXT[key]
    _, schema = _validator(key)
    if "enum" in schema:
        return "one of " + ", ".join(schema["enum"])
    if schema["type"] == "boolean":
        return "true or false"
    kind = "whole number" if schema["type"] == "integer" else "number"
    return f"a {kind} from {schema['minimum']:.10g} to {schema['maximum']:.10g}"
