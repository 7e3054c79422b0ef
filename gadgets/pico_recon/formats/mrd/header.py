"""The facts that are needed from an ISMRMRD header. Patient details are never read.

`ismrmrd.xsd` is not used: it rejects many headers that real converters write.
"""

import math
from xml.etree.ElementTree import Element

from ...base import limits
from ...base.errors import InputError
from ...base.text import parse_xml, printable
from ...scan.header import EncodingSpace, Header, Limit, Space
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
    return Header(
        encodings=tuple(_encoding(e, multiband, is_epi) for e in root.iterfind("encoding"))
        or (EncodingSpace(),),
        noise_bandwidth=bandwidth if bandwidth and bandwidth > 0 else None,
        coil_names=tuple(_text(label, "coilname") for label in root.iterfind(system + "coillabel")),
        measurement_id=_text(root, "measurementinformation/measurementid"),
        noise_id=noise_ids[0] if noise_ids else "",
        vendor=vendor_named(_text(root, system + "systemvendor")),
        frame_counters=(diffusion,) if diffusion in OTHER_COUNTERS else (),
    )


def _encoding(element: Element, multiband: bool, is_epi: bool) -> EncodingSpace:
    factor = "parallelimaging/accelerationfactor/kspace_encoding_step_"
    z, y = (max(1, round(_number(element, factor + step) or 1)) for step in "21")
    description = "trajectorydescription/"
    bands = _number(element, "parallelimaging/multiband/multiband_factor") or 1
    return EncodingSpace(
        encoded=_space(element.find("encodedspace")),
        recon=_space(element.find("reconspace")),
        limits={
            child.tag.replace("encoding", "encode"): limit
            for child in element.iterfind("encodinglimits/*")
            if (limit := _limit(child))
        },
        trajectory=_text(element, "trajectory").lower() or "cartesian",
        acceleration=(z, y),
        calibration_mode=_text(element, "parallelimaging/calibrationmode").lower(),
        interleaved_counter=_text(element, "parallelimaging/interleavingdimension").lower(),
        multiband=multiband or bands > 1,
        described_as_epi=is_epi or "epi" in _text(element, description + "identifier").lower(),
        ramp_samples=_ramp_samples(element.findall(description + "userparameterlong")),
    )


def _ramp_samples(parameters: list[Element]) -> int:
    """The samples in a readout if sampling starts during the gradient's ramp, else 0."""
    by_name = {_text(parameter, "name").lower(): parameter for parameter in parameters}

    def value(name: str) -> float:
        if name not in by_name:
            return 0
        return _number(by_name[name], "value") or 0

    ramp, delay, samples = value("rampuptime"), value("acqdelaytime"), value("numsamples")
    return round(samples) if delay < ramp else 0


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
