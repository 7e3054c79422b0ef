"""The calibration lines of an EPI scan, which are EPI themselves or a plain gradient echo."""

import dataclasses

from ...base.notices import Notice
from ..assembly.calibration import Calibration
from ..header import EncodingSpace, Header, Space
from ..readout import REVERSED, Readout
from .estimated_ghost import Ghosts
from .lines import is_raw, regridded, without_oversampling
from .upstream import is_from_gadgets


def reference_of_epi(
    calibration: Calibration,
    imaging: list[Readout],
    header: Header,
    ghosts: Ghosts,
    warnings: list[Notice],
) -> tuple[list[Readout], EncodingSpace]:
    """The calibration lines on a grid along x, and a space with their true field of view."""
    reference = calibration.readouts
    encoding, imaging_encoding = reference[0].counters.encoding, imaging[0].counters.encoding
    space, imaging_space = header.encoding(encoding), header.encoding(imaging_encoding)
    if any(readout.has(REVERSED) for readout in reference) and is_raw(reference, space):
        return regridded_once(calibration, space, header, ghosts, warnings)
    if is_from_gadgets(imaging, imaging_space):  # they remove the oversampling of every readout
        return reference, without_oversampling(space)
    if space is not imaging_space or not is_raw(imaging, imaging_space):
        return reference, space
    # A gradient echo under the header of the EPI, whose oversampling it shares.
    plain = without_oversampling(space).encoded
    assert plain is not None
    oversampling = max(1, round(imaging[0].data.shape[1] / plain.matrix[2]))
    encoded = Space(plain.matrix, (*plain.fov[:2], oversampling * plain.fov[2]))
    return reference, dataclasses.replace(space, encoded=encoded, is_epi=False)


def regridded_once(
    calibration: Calibration,
    space: EncodingSpace,
    header: Header,
    ghosts: Ghosts,
    warnings: list[Notice],
) -> tuple[list[Readout], EncodingSpace]:
    """As `regridded`, for calibration lines, which many frames share."""
    if not calibration.regridded:
        found: list[Notice] = []
        lines, plain = regridded(
            calibration.readouts, space, header.vendor, found, ghosts.of_calibration
        )
        calibration.regridded.append((lines, plain, tuple(found)))
    lines, plain, own_warnings = calibration.regridded[0]
    warnings.extend(own_warnings)
    return lines, plain
