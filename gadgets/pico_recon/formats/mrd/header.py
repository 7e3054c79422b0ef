"""The facts that are needed from an ISMRMRD header. Patient details are never read.

`ismrmrd.xsd` is not used: it rejects many headers that real converters write. A field that
cannot be read is unknown. Where no scan could do without it, `EncodingSpace.unreadable` says so.
"""

import dataclasses
import math
import re
from xml.etree.ElementTree import Element

from ...base import limits
from ...base.errors import InputError
from ...base.text import parse_xml, printable, quantity
from ...scan.header import EncodingSpace, EpiTiming, Header, Limit, Multiband, Part, Space
from ...scan.readout import OTHER_COUNTERS
from ...scan.vendors import vendor_named

_COUNTER_VALUES = 1 << 16  # ISMRMRD's counters are uint16
_LARGEST_NUMBER = 1e30  # far above any real value in a header, and still finite in float32
_MICROSECONDS = ("us", "µs", "μs")
# User parameters, as our reader of Siemens files and the stylesheets of other sites name them.
_BANDS = ("multibandfactor", "mb_factor", "nmbslicebands")
_SHIFT_FACTORS = ("fovshiftfactor", "blipped_caipi", "blipfactorsl")
_EPI_FIELDS = (
    "rampuptime",
    "flattoptime",
    "rampdowntime",
    "acqdelaytime",
    "numsamples",
    "dwelltime",
)


class _Unreadable(InputError):
    """Text in the place of a number."""


def parse_header(raw: bytes) -> Header:
    limits.check("the header's size in bytes", len(raw), limits.TEXT_BYTES)
    root = parse_xml(raw, "the ISMRMRD header")
    if root.tag != "ismrmrdheader":
        raise InputError("the header's root element is not ismrmrdHeader")
    system = "acquisitionsysteminformation/"
    limits.check(
        "receiverChannels", _number(root, system + "receiverchannels") or 0, limits.CHANNELS
    )
    bandwidth = _number(root, system + "relativereceivernoisebandwidth")
    noise_ids = [
        _text(dependency, "measurementid")
        for dependency in root.iterfind("measurementinformation/measurementdependency")
        if _text(dependency, "dependencytype").lower() == "noise"
    ]
    sequence_type = _text(root, "sequenceparameters/sequence_type").lower()
    is_epi = sequence_type == "epi"
    diffusion = _text(root, "sequenceparameters/diffusiondimension").lower()
    encodings = tuple(
        _with_echo_spacing(_encoding(element, is_epi, is_first=index == 0), root)
        for index, element in enumerate(root.iterfind("encoding"))
    )
    return Header(
        encodings=encodings or (EncodingSpace(),),
        noise_bandwidth=bandwidth if bandwidth and bandwidth > 0 else None,
        coil_names=tuple(_text(label, "coilname") for label in root.iterfind(system + "coillabel")),
        measurement_id=_text(root, "measurementinformation/measurementid"),
        noise_id=noise_ids[0] if noise_ids else "",
        vendor=vendor_named(_text(root, system + "systemvendor")),
        frame_counters=(diffusion,) if diffusion in OTHER_COUNTERS else (),
        echo_times=_times(root, "te"),
        inversion_times=_times(root, "ti"),
        sequence_type=sequence_type,
        multiband=_multiband(root, len(encodings)),
    )


def _times(root: Element, name: str) -> tuple[float, ...]:
    """In ms, and 0 for one that cannot be read."""
    return tuple(_number(t, ".", "ms") or 0 for t in root.iterfind(f"sequenceparameters/{name}"))


def _encoding(element: Element, is_epi: bool, is_first: bool) -> EncodingSpace:
    factor = "parallelimaging/accelerationfactor/kspace_encoding_step_"
    z, y = (max(1, round(_number(element, factor + step) or 1)) for step in "21")
    trajectory = _text(element, "trajectory").lower() or "cartesian"
    is_described = "epi" in _text(element, "trajectorydescription/identifier").lower()
    unreadable: dict[Part, str] = {}
    encoded = recon = timing = None
    try:
        encoded, recon = _space(element, "encodedspace"), _space(element, "reconspace")
    except InputError as error:
        if is_first and not isinstance(error, _Unreadable):
            raise  # a size past the limits is refused before any data are read
        unreadable["grid"] = str(error)
    try:
        timing = _epi_timing(element) if is_described else None
    except _Unreadable as error:
        unreadable["ramp times"] = str(error)
    return EncodingSpace(
        encoded=encoded,
        recon=recon,
        limits={
            child.tag.replace("encoding", "encode"): limit
            for child in element.iterfind("encodinglimits/*")
            if (limit := _limit(child))
        },
        trajectory=trajectory,
        acceleration=(z, y),
        calibration_mode=_text(element, "parallelimaging/calibrationmode").lower(),
        interleaved_counter=_text(element, "parallelimaging/interleavingdimension").lower(),
        # In an EPI sequence, further encoding spaces may be those of a gradient-echo reference.
        is_epi=(is_epi and is_first) or is_described or trajectory == "epi",
        epi=timing,
        unreadable=unreadable,
    )


def _with_echo_spacing(space: EncodingSpace, root: Element) -> EncodingSpace:
    try:
        spacing = _needed(root, "sequenceparameters/echo_spacing", "echo_spacing", "ms")
    except _Unreadable as error:
        unreadable: dict[Part, str] = {**space.unreadable, "echo spacing": str(error)}
        return dataclasses.replace(space, unreadable=unreadable)
    return dataclasses.replace(space, echo_spacing=1000 * max(0, spacing or 0))


def _multiband(root: Element, spaces: int) -> Multiband:
    parameters = [*root.iterfind("userparameters/*"), *root.iterfind(".//trajectorydescription/*")]

    def named(names: tuple[str, ...]) -> list[Element]:
        return [one for one in parameters if _text(one, "name").lower() in names]

    stated = "encoding/parallelimaging/multiband/"
    factors = [_bands(root, stated + "multiband_factor")]
    factor = max(factors + [_bands(one, "value") for one in named(_BANDS)])
    spacings = [_number(one, ".", "mm") or 0 for one in root.iterfind(stated + "spacing/dz")]
    # No document defines deltaKz: it may be in cycles or radians, for a slice or for each mm.
    step, gap = abs(_number(root, stated + "deltakz") or 0), abs(next(filter(None, spacings), 0))
    shifts = [step, step * gap, step / math.tau, step * gap / math.tau]
    divisors = [step, *(_number(one, "value") or 0 for one in named(_SHIFT_FACTORS))]
    shifts += [1 / divisor for divisor in divisors if divisor > 1 and divisor == round(divisor)]
    space = round(_number(root, stated + "calibration_encoding") or 0)
    return Multiband(
        factor,
        tuple(spacings[: limits.SIMULTANEOUS_SLICES]),
        tuple(share for share in shifts if _is_a_simple_share(share)),
        space if 0 < space < spaces else 0,
    )


def _is_a_simple_share(share: float) -> bool:
    """1/2, 1/3 and so on, to the three digits that a header may give."""
    return any(abs(share - 1 / n) < 1e-3 for n in range(2, 2 * limits.SIMULTANEOUS_SLICES + 1))


def _bands(element: Element, path: str) -> int:
    """A multiband factor. Text without a digit, such as N/A, states none."""
    if not re.search(r"\d", _text(element, path)):
        return 1
    return max(1, round(_needed(element, path, "multiband factor") or 0))


def _epi_timing(encoding: Element) -> EpiTiming:
    values = {
        name.lower(): max(0, _needed(parameter, "value", name, *_MICROSECONDS) or 0)
        for kind in ("long", "double")
        for parameter in encoding.iterfind(f"trajectorydescription/userparameter{kind}")
        if (name := _text(parameter, "name")).lower() in _EPI_FIELDS
    }
    samples = round(values.get("numsamples", 0))
    limits.check("numSamples", samples, limits.READOUT_SAMPLES)
    return EpiTiming(
        ramp_up=values.get("rampuptime", 0),
        flat_top=values.get("flattoptime", 0),
        ramp_down=values.get("rampdowntime", values.get("rampuptime", 0)),
        delay=values.get("acqdelaytime"),
        samples=samples,
        dwell=values.get("dwelltime", 0),
    )


def _space(encoding: Element, name: str) -> Space | None:
    def size(axis: str) -> float:
        path = f"{name}/matrixsize/{axis}"
        if quantity(_text(encoding, path)) >= _LARGEST_NUMBER:
            raise InputError(f"the header's matrixSize {axis} is far above the limit")
        return _needed(encoding, path, f"matrixSize {axis}") or 0

    def extent(axis: str) -> float:
        path = f"{name}/fieldofview_mm/{axis}"
        return max(0, _needed(encoding, path, f"fieldOfView_mm {axis}", "mm") or 0)

    # A slice needs nothing along z. For a volume without its size, the data give one.
    sizes = [_number(encoding, f"{name}/matrixsize/z") or 0, size("y"), size("x")]
    if max(sizes) < 1:
        return None
    # A readout may be much longer than the image is wide.
    limits.check("the matrix size", max(sizes[:2]), limits.MATRIX)
    limits.check("the matrix size along the readout", sizes[2], limits.READOUT_SAMPLES)
    matrix = tuple(max(1, round(size)) for size in sizes)
    limits.check("the number of voxels", math.prod(matrix), limits.VOXELS)
    thickness = max(0, _number(encoding, f"{name}/fieldofview_mm/z", "mm") or 0)
    return Space(matrix, (extent("z") if matrix[0] > 1 else thickness, extent("y"), extent("x")))


def _limit(element: Element) -> Limit | None:
    first, last, centre = (_number(element, name) for name in ("minimum", "maximum", "center"))
    first = first or 0
    if last is None or first < 0 or last < first or last >= _COUNTER_VALUES:
        return None
    return Limit(round(first), round(last), None if centre is None else round(centre))


def _text(element: Element, path: str) -> str:
    return printable((element.findtext(path) or "").strip())


def _number(element: Element, path: str, *units: str) -> float | None:
    """None if it is absent or cannot be read. It may end in the standard's own unit."""
    value = quantity(_text(element, path), *units)
    return value if abs(value) < _LARGEST_NUMBER else None  # NaN fails this too


def _needed(element: Element, path: str, name: str, *units: str) -> float | None:
    """None only if it is absent or NaN, which converters write for what they do not know."""
    text, value = _text(element, path), _number(element, path, *units)
    if value is None and text.lower().lstrip("-") not in ("", "nan"):
        unit = f" of {units[0]}" if units else ""
        raise _Unreadable(f"the header's {name} is not a usable number{unit}: {text[:40]!r}")
    return value
