"""The calibration lines of an EPI scan, which are EPI themselves or a plain gradient echo."""

import dataclasses

from ...base.notices import Notice
from ..assembly.calibration import Calibration
from ..header import EncodingSpace, Header, Space
from ..readout import REVERSED, Readout
from .lines import is_raw, regridded, without_oversampling
from .upstream import is_from_gadgets


def reference_of_epi(
    calibration: Calibration, imaging: list[Readout], header: Header, warnings: list[Notice]
) -> tuple[list[Readout], EncodingSpace]:
    """The calibration lines on a grid along x, and a space with their true field of view."""
    reference = calibration.readouts
    encoding, imaging_encoding = reference[0].counters.encoding, imaging[0].counters.encoding
    space, imaging_space = header.encoding(encoding), header.encoding(imaging_encoding)
    if any(readout.has(REVERSED) for readout in reference) and is_raw(reference, space):
        if not calibration.regridded:
            found: list[Notice] = []
            lines, plain_space = regridded(reference, space, header.vendor, found)
            calibration.regridded.append((lines, plain_space, tuple(found)))
        lines, plain_space, own_warnings = calibration.regridded[0]
        warnings.extend(own_warnings)
        return lines, plain_space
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
