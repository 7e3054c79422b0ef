"""The facts that are needed from an ISMRMRD header. Patient details are never read.

`ismrmrd.xsd` is not used: it rejects many headers that real converters write.
"""

import math
from xml.etree.ElementTree import Element

from ...base import limits
from ...base.errors import InputError
from ...base.text import parse_xml, printable
from ...scan.header import EncodingSpace, EpiTiming, Header, Limit, Space
from ...scan.readout import OTHER_COUNTERS
from ...scan.vendors import vendor_named

_COUNTER_VALUES = 1 << 16  # ISMRMRD's counters are uint16
_LARGEST_NUMBER = 1e30  # far above any real value in a header, and still finite in float32


def parse_header(raw: bytes) -> Header:
    limits.check("the header's size in bytes", len(raw), limits.TEXT_BYTES)
    root = parse_xml(raw, "the ISMRMRD header")
    if root.tag != "ismrmrdheader":
        raise InputError("the header's root element is not ismrmrdHeader")
    system = "acquisitionsysteminformation/"
    limits.check(
        "receiverChannels", _number(root, system + "receiverchannels") or 0, limits.CHANNELS
    )
    bandwidth = _optional(root, system + "relativereceivernoisebandwidth")
    noise_ids = [
        _text(dependency, "measurementid")
        for dependency in root.iterfind("measurementinformation/measurementdependency")
        if _text(dependency, "dependencytype").lower() == "noise"
    ]
    multiband = any(
        _text(parameter, "name").lower() == "multibandfactor"
        and (_number(parameter, "value") or 0) > 1
        for parameter in root.iterfind("userparameters/*")
    )
    is_epi = _text(root, "sequenceparameters/sequence_type").lower() == "epi"
    diffusion = _text(root, "sequenceparameters/diffusiondimension").lower()
    spacing = 1000 * max(0, _optional(root, "sequenceparameters/echo_spacing") or 0)
    # In an EPI sequence, further encoding spaces may be those of a gradient-echo reference.
    encodings = tuple(
        _encoding(element, multiband, is_epi and index == 0, spacing)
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
        echo_times=tuple(_optional(te, ".") or 0 for te in root.iterfind("sequenceparameters/te")),
    )


def _encoding(element: Element, multiband: bool, is_epi: bool, spacing: float) -> EncodingSpace:
    factor = "parallelimaging/accelerationfactor/kspace_encoding_step_"
    z, y = (max(1, round(_number(element, factor + step) or 1)) for step in "21")
    trajectory = _text(element, "trajectory").lower() or "cartesian"
    is_described = "epi" in _text(element, "trajectorydescription/identifier").lower()
    bands = _number(element, "parallelimaging/multiband/multiband_factor") or 1
    return EncodingSpace(
        encoded=_space(element.find("encodedspace")),
        recon=_space(element.find("reconspace")),
        limits={
            child.tag.replace("encoding", "encode"): limit
            for child in element.iterfind("encodinglimits/*")
            if (limit := _limit(child))
        },
        trajectory=trajectory,
        acceleration=(z, y),
        calibration_mode=_text(element, "parallelimaging/calibrationmode").lower(),
        interleaved_counter=_text(element, "parallelimaging/interleavingdimension").lower(),
        multiband=multiband or bands > 1,
        is_epi=is_epi or is_described or trajectory == "epi",
        epi=_epi_timing(element) if is_described else None,
        echo_spacing=spacing,
    )


def _epi_timing(encoding: Element) -> EpiTiming:
    values = {
        _text(parameter, "name").lower(): max(0, _optional(parameter, "value") or 0)
        for kind in ("long", "double")
        for parameter in encoding.iterfind(f"trajectorydescription/userparameter{kind}")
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


def _space(element: Element | None) -> Space | None:
    if element is None:
        return None
    sizes = [_number(element, f"matrixsize/{axis}") or 0 for axis in "zyx"]
    if max(sizes) < 1:
        return None
    # A readout may be much longer than the image is wide.
    limits.check("the matrix size", max(sizes[:2]), limits.MATRIX)
    limits.check("the matrix size along the readout", sizes[2], limits.READOUT_SAMPLES)
    matrix = tuple(max(1, round(size)) for size in sizes)
    limits.check("the number of voxels", math.prod(matrix), limits.VOXELS)
    return Space(
        matrix, tuple(max(0, _optional(element, f"fieldofview_mm/{a}") or 0) for a in "zyx")
    )


def _limit(element: Element) -> Limit | None:
    first, last, centre = (_number(element, name) for name in ("minimum", "maximum", "center"))
    first = first or 0
    if last is None or first < 0 or last < first or last >= _COUNTER_VALUES:
        return None
    return Limit(round(first), round(last), None if centre is None else round(centre))


def _text(element: Element, path: str) -> str:
    return printable((element.findtext(path) or "").strip())


def _optional(element: Element, path: str) -> float | None:
    """A number that converters write as NaN when they do not know it."""
    return None if _text(element, path).lower().lstrip("-") == "nan" else _number(element, path)


def _number(element: Element, path: str) -> float | None:
    text = _text(element, path)
    if not text:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < _LARGEST_NUMBER:  # NaN fails this too
        raise InputError(f"the header's {path} is not a usable number: {text[:40]!r}")
    return value
