"""Simulated EPI protocols, and a dense model of Gadgetron's EPI gadgets."""

import ismrmrd
import numpy as np

from pico_recon.simulate.epi import Gradient, as_reference, epi_scan
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import changed

ERRORS = {"delay": 3.0, "phase_error": 0.5}  # µs, of a dwell time of 4; radians


def accelerated(images, reference="epi", repetitions=1, acceleration=2, **options):
    """After 24 reference lines: EPI of as many shots as R, or a gradient echo."""
    scan = epi_scan(images, acceleration, **ERRORS, **options).repeated(repetitions)
    if reference == "epi":
        field = options.get("field_map")
        lines = as_reference(epi_scan(images, shots=acceleration, field_map=field, **ERRORS), 24)
        return RawScan(scan.header, lines + scan.acquisitions)
    _, ny, nx = images.shape
    echo = cartesian_scan(on_grid(images, (ny, 2 * nx)), image_shape=(ny, nx))
    lines = as_reference(echo, 24)
    if reference == "gradient echo in its own space":
        scan.header.encoding.append(echo.header.encoding[0])
        for readout in lines:
            readout.encoding_space_ref = 1
    return RawScan(scan.header, lines + scan.acquisitions)


def without_phase_correction(scan):
    lines = [a for a in scan.acquisitions if not a.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)]
    return RawScan(scan.header, lines)


def unnamed_epi(images, acceleration=1, calibration=0):
    """As from Pulseq: a Cartesian header, no ramps, and three phase-correction lines."""
    _, ny, nx = images.shape
    turn = np.exp(0.5j * (0.4 + 2 * np.linspace(-0.5, 0.5, nx, endpoint=False)))
    kspaces = [on_grid(images * factor, (ny, 2 * nx)) for factor in (turn.conj(), turn)]
    scan = cartesian_scan(kspaces[0], None, calibration, (ny, nx), (1, acceleration))

    def line(like, is_reversed):
        data = kspaces[is_reversed][:, like.idx.kspace_encode_step_1]
        readout = copy_of(like, data[:, ::-1] if is_reversed else data)
        if is_reversed:
            readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
        return readout

    centre = next(a for a in scan.acquisitions if a.idx.kspace_encode_step_1 == ny // 2)
    centre = copy_of(centre)
    centre.clear_all_flags()
    centre.set_flag(ismrmrd.ACQ_IS_PHASECORR_DATA)
    lines = [line(centre, is_reversed) for is_reversed in (1, 0, 1)]
    lines += [line(a, echo % 2) for echo, a in enumerate(scan.acquisitions)]
    return RawScan(scan.header, lines)


def with_default_stylesheet(scan):
    """The header says `cartesian`, and counts the oversampling."""
    scan = changed(scan)
    encoding = scan.header.encoding[0]
    encoding.trajectory = ismrmrd.xsd.trajectoryType.CARTESIAN
    encoding.encodedSpace.matrixSize.x *= 2
    encoding.encodedSpace.fieldOfView_mm.x *= 2
    return scan


def through_gadgets(scan, variance):
    """Whitened for white noise of `variance`, and fitted with sincs by least squares."""
    cells = scan.header.encoding[0].reconSpace.matrixSize.x
    k, grid = Gradient(2 * cells).kx(0) * cells, np.arange(cells + 1) - cells // 2
    x = np.arange(cells) / cells - 0.5
    to_profile = np.exp(2j * np.pi * np.outer(x, grid)) / np.sqrt(cells + 1)
    to_kspace = np.exp(-2j * np.pi * np.outer(grid[:-1], x)) / np.sqrt(cells)
    matrices = [
        to_kspace @ to_profile @ np.linalg.pinv(np.sinc(sign * k[:, None] - grid))
        for sign in (1, -1)
    ]
    lines = []
    for a in scan.imaging:
        if not a.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA):
            matrix = matrices[a.is_flag_set(ismrmrd.ACQ_IS_REVERSE)]
            lines.append(copy_of(a, a.data @ matrix.T * np.sqrt(2 / variance)))
            lines[-1].clear_flag(ismrmrd.ACQ_IS_REVERSE)
            lines[-1].center_sample = cells // 2
    return RawScan(scan.header, lines)
