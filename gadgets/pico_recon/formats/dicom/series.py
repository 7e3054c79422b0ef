"""The attributes of each file of one DICOM series, by their keywords.

A series has one window in true units, with the function LINEAR_EXACT, which some viewers ignore.
`EchoNumbers` and `AcquisitionNumber` count the echo and the volume from 1. `ImageComments` has the
warnings and how the image and its maps were made.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code
from ..completeness import MARK, Completeness
from ..description import Description
from ..output import OF_A_FIT
from ..timing import TICK_ASSUMED, is_cine, trigger_time
from . import scaling, uids, values
from .drafts import DicomSeries, Draft
from .geometry import Placed, in_order
from .scan_tags import Tags, known
from .values import decimal

_RESEARCH = "Derived by pico-recon. For research only, not for diagnosis."
_INCOMPLETE = "Warning: some images or maps of this scan are missing."
_LONGEST_COMMENT = 10_240  # bytes, of DICOM's type LT
_IN_COMMENTS = ("Method", "Lambda", "Estimator", "Samples", "EstimatedError", "NoiseSource")
_TOO_LARGE_FOR_EACH_FILE = "PICO_ChannelCorrelation"  # 100 kB for 128 channels


class Plane(NamedTuple):
    """One file."""

    tags: Tags
    meta: str  # JSON of the PICO attributes
    remarks: list[str]  # the warnings that arise only in DICOM


def planes_of(
    series: DicomSeries, drafts: list[Draft], scan: Description, completeness: Completeness
) -> Iterator[Plane]:
    """In the order of their instance numbers. Only one image is in memory at a time."""
    is_signed = series.is_phase or any(draft.has_negatives for draft in drafts)
    stored: np.dtype[np.integer] = np.dtype("<i2" if is_signed else "<u2")
    slopes = scaling.slopes_for([float(peak) for d in drafts for peak in d.peaks], stored)
    white = np.pi if series.is_phase else max(draft.white for draft in drafts) or 1.0
    shared = _series_tags(series) | _window(-white if is_signed else 0, white)
    has_triggers = is_cine([draft.frame for draft in drafts], scan)
    doubts = [TICK_ASSUMED] if has_triggers and not scan.is_siemens else []
    for placed in in_order(drafts):
        pixels, meta = placed.draft.take()
        cine = _cine_tags(placed, scan) if has_triggers else {}
        for z in placed.planes():
            slope = slopes[float(placed.draft.peaks[z])]
            whole = scaling.integers(pixels[z], slope, stored)
            # A phase is good to a fixed angle, and not to a share of its value.
            is_rounded = not series.is_phase and scaling.is_too_coarse(
                pixels[z], whole * slope, series.series
            )
            remarks = [*placed.remarks, *doubts, *([_rounded(series)] if is_rounded else [])]
            attributes = _attributes(meta, remarks, is_rounded)
            tags = shared | cine | _frame_tags(placed, z, scan) | _pixel_tags(whole, slope)
            if series.series in OF_A_FIT:  # it is of all the echoes
                tags |= {
                    "EchoTime": "",
                    "EchoNumbers": "",
                    "RescaleType": meta["PICO_Unit"].upper(),
                }
            tags["ImageComments"] = _comments(attributes, completeness.is_whole)
            yield Plane(tags, json.dumps(attributes | {MARK: completeness.as_mark()}), remarks)


def _rounded(series: DicomSeries) -> str:
    return (
        f"the {series.series.title} series spans too wide a range for DICOM's 16 bits, so its "
        f"small values are off by more than {scaling.TOLERANCE:.1%}; NIfTI and ISMRMRD keep them"
    )


def _series_tags(series: DicomSeries) -> Tags:
    label = series.series.label + ("_Phase" if series.is_phase else "")
    part = "PHASE" if series.is_phase else "MAGNITUDE"
    units = " in radians" if series.is_phase else ""
    return {
        "SeriesInstanceUID": uids.new(),
        "SeriesNumber": series.number,
        "SeriesDescription": f"{label} (derived, research only)",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER", part, series.series.role.upper()],
        "DerivationDescription": f"{series.series.title}, {part.lower()}{units}. {_RESEARCH}",
    }


def _window(black: float, white: float) -> Tags:
    return {
        "WindowCenter": decimal((black + white) / 2),
        "WindowWidth": decimal(white - black),
        # The default function is made for whole numbers, and allows no width below 1.
        "VOILUTFunction": "LINEAR_EXACT",
    }


def _frame_tags(placed: Placed, z: int, scan: Description) -> Tags:
    axes, corner, (width, height, thickness) = placed.axes, placed.corner(z), placed.voxel
    contrast = placed.draft.frame.key.contrast
    return {
        "SOPInstanceUID": uids.new(),
        "AcquisitionNumber": placed.volume + 1,
        "EchoNumbers": contrast + 1,
        "EchoTime": decimal(scan.echo_time(contrast)),
        "MRAcquisitionType": "3D" if placed.draft.shape[0] > 1 else "2D",
        "ImagePositionPatient": [decimal(value) for value in corner],
        "ImageOrientationPatient": [decimal(value) for value in axes[:2].flat],
        "PixelSpacing": [decimal(height), decimal(width)],  # between rows, then between columns
        "SliceThickness": decimal(thickness),
        "SliceLocation": decimal(float(corner @ np.cross(axes[0], axes[1]))),
    } | known({"SpacingBetweenSlices": decimal(placed.spacing)})


def _cine_tags(placed: Placed, scan: Description) -> Tags:
    """DICOM allows a trigger time only with the scan option of cardiac gating."""
    frame, phases = placed.draft.frame, scan.count("phase")
    tags: Tags = {"ScanOptions": "CG", "TriggerTime": decimal(trigger_time(frame))}
    return tags | ({"CardiacNumberOfImages": phases} if phases > 1 else {})


def _pixel_tags(whole: Array, slope: float) -> Tags:
    return {
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": whole.shape[0],
        "Columns": whole.shape[1],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1 if whole.dtype.kind == "i" else 0,
        "RescaleIntercept": "0",
        "RescaleSlope": decimal(slope),
        "RescaleType": "US",  # unspecified
        "PixelData": whole.tobytes(),
    }


def _attributes(meta: dict[str, Any], remarks: list[str], is_rounded: bool) -> dict[str, Any]:
    """The image's PICO attributes, with the warnings of this plane."""
    kept = {name: value for name, value in meta.items() if name.startswith("PICO_")}
    kept.pop(_TOO_LARGE_FOR_EACH_FILE, None)
    if remarks:
        kept["PICO_Warning"] = [*kept.get("PICO_Warning", []), *remarks]
    if is_rounded:
        kept["PICO_WarningCode"] = [*kept.get("PICO_WarningCode", []), Code.ROUNDED.published]
    return kept


def _comments(meta: dict[str, Any], is_whole: bool) -> str:
    """What a viewer shows of the meta attributes."""
    warnings = [f"Warning: {text}." for text in meta.get("PICO_Warning", [])]
    if not is_whole:
        warnings.insert(0, _INCOMPLETE)
    names = [name for short in _IN_COMMENTS if (name := f"PICO_{short}") in meta]
    facts = "; ".join(f"{name}={meta[name]}" for name in names)
    return values.text(" ".join([_RESEARCH, *warnings, facts]), _LONGEST_COMMENT)
