"""Cartesian sampling as scanners write it."""

import copy

import ismrmrd
import numpy as np
import pytest

from pico_recon.simulate.kspace import on_grid, poisson_disc
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import COILS, COVARIANCE, assert_matches_repeats, cartesian, changed, coil_images
from support.dense import error
from support.replay import IMAGE, G, assert_same_maps, replay

SHAPE, VOLUME = (40, 36), (16, 20, 12)
SCAN = cartesian(SHAPE, oversampling=2).with_noise(COVARIANCE)
CALIBRATION = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
BOTH = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING


def line(readout):
    return readout.idx.kspace_encode_step_1


def assert_shows_the_phantom(image, shape, tolerance):
    truth = np.linalg.norm(coil_images(shape), axis=0)
    assert image.shape == shape
    assert error(image * np.linalg.norm(truth) / np.linalg.norm(image), truth) < tolerance


@pytest.mark.parametrize("kind", ["own limits", "own space", "both flags"])
def test_calibration_lines_in_any_form(kind):
    scan = changed(SCAN)
    central = [a for a in scan.imaging if a.is_flag_set(CALIBRATION) or a.is_flag_set(BOTH)]
    if kind == "both flags":
        for readout in central:
            readout.set_flag(CALIBRATION)
    else:
        separate = [copy_of(a, kspace_encode_step_1=line(a) - line(central[0])) for a in central]
        imaging = [a for a in scan.imaging if not a.is_flag_set(CALIBRATION)]
        for readout in imaging:
            readout.clear_flag(BOTH)
        for readout in separate:
            readout.clear_all_flags()
            readout.set_flag(CALIBRATION)
            readout.encoding_space_ref = kind == "own space"
        encoding = scan.header.encoding[0]
        encoding.parallelImaging.calibrationMode = ismrmrd.xsd.calibrationModeType.SEPARATE
        scan.header.encoding.append(copy.deepcopy(encoding))
        scan.header.encoding[1].encodedSpace.matrixSize.y = len(separate)
        scan.acquisitions[32:] = separate + imaging
    assert_same_maps(replay(scan), replay(SCAN))


def test_interleaved_frames_calibrate_each_other():
    full = cartesian(SHAPE, (1, 1), 0)
    readouts = [
        copy_of(a, repetition=n) for n in range(4) for a in full.imaging if line(a) % 2 == n % 2
    ]
    reply = replay(RawScan(full.header, readouts).with_noise(np.eye(COILS) * 1e-7))
    assert len(reply.series(G)) == 4 and reply[G].max() > 1.05
    for image in reply.stack(IMAGE):
        assert_shows_the_phantom(image, SHAPE, 0.03)


def test_each_slice_keeps_the_coil_maps_of_its_first_repetition():
    readouts = []
    for repetition in range(3):
        for place, channels in enumerate((np.s_[:], np.s_[::-1])):
            scan = cartesian(SHAPE, calibration=0 if repetition else 16)
            readouts += [
                copy_of(a, a.data[channels], slice=place, repetition=repetition)
                for a in scan.imaging
            ]
    reply = replay(RawScan(scan.header, readouts).with_noise(np.eye(COILS) * 1e-7))
    assert len(reply.series(G)) == 6
    for image in reply.stack(IMAGE):
        assert_shows_the_phantom(image, SHAPE, 0.03)


def test_no_calibration_at_all_names_the_option():
    assert "--coil-maps" in replay(cartesian(calibration=0).with_noise(COVARIANCE)).errors[0]


def keeping(scan, wanted):
    return RawScan(scan.header, [a for a in scan.imaging if wanted(a)])


def partial_fourier():
    scan = keeping(cartesian(SHAPE), lambda a: line(a) >= 10)
    for readout in scan.acquisitions:
        readout.idx.kspace_encode_step_1 -= 10
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.maximum, limit.center = 29, 10
    return scan


def partial_fourier_in_z():
    scan = keeping(cartesian(VOLUME, (1, 2), 10), lambda a: a.idx.kspace_encode_step_2 < 13)
    scan.header.encoding[0].encodingLimits.kspace_encoding_step_2.maximum = 12
    return scan


def asymmetric_echo():
    scan = changed(cartesian(SHAPE, oversampling=2), lambda data: data[:, 18:])
    for readout in scan.acquisitions:
        readout.center_sample = 18
    return scan


def reduced_phase_resolution():
    scan = keeping(cartesian(SHAPE), lambda a: 5 <= line(a) < 35)
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.minimum, limit.maximum = 5, 34
    return scan


def oversampled(shape, encoded):
    return cartesian_scan(on_grid(coil_images(shape), encoded), None, 14, shape, (1, 2))


def interpolated():
    scan = cartesian_scan(on_grid(coil_images(SHAPE))[:, 6:34, 6:30], None, 16, SHAPE, (1, 2))
    encoding = scan.header.encoding[0]
    encoding.encodedSpace.fieldOfView_mm = encoding.reconSpace.fieldOfView_mm
    return scan


def uneven_averages():
    twice = cartesian(SHAPE).repeated(3, "average")
    return keeping(twice, lambda a: abs(line(a) - 20) < (99, 12, 4)[a.idx.average])


def a_line_twice():
    scan = cartesian(SHAPE)
    scan.acquisitions[5:5] = [copy_of(a) for a in scan.acquisitions if line(a) in (2, 8, 20)]
    return scan


# The scan, its image's shape, and how far from the phantom its lost resolution leaves it.
FORMS = {
    "partial Fourier": (partial_fourier, SHAPE, 0.15),
    "partial Fourier in z": (partial_fourier_in_z, VOLUME, 0.2),
    "asymmetric echo": (asymmetric_echo, SHAPE, 0.15),
    "phase resolution": (reduced_phase_resolution, SHAPE, 0.15),
    "phase oversampling": (lambda: oversampled(SHAPE, (50, 72)), SHAPE, 0.03),
    "slice oversampling": (lambda: oversampled(VOLUME, (20, 20, 12)), VOLUME, 0.05),
    "interpolation": (interpolated, SHAPE, 0.22),
    "odd": (lambda: cartesian((37, 41), oversampling=2), (37, 41), 0.03),
    "averages": (lambda: cartesian(SHAPE).repeated(2, "average"), SHAPE, 0.03),
    "uneven averages": (uneven_averages, SHAPE, 0.03),
    "a line twice": (a_line_twice, SHAPE, 0.03),
    "compression": (lambda: cartesian(SHAPE), SHAPE, 0.1),
}


@pytest.mark.parametrize("name", FORMS)
def test_geometry_is_right_and_snr_equals_that_of_repeats(name):
    make, shape, tolerance = FORMS[name]
    scan = make().repeated(50 if len(shape) == 2 else 25)
    scan = scan.with_noise(np.eye(COILS) * 4e-6)
    # One set of coil maps: their own noise is not part of the map.
    scan.acquisitions = [
        a for a in scan.acquisitions if not (a.idx.repetition and a.is_flag_set(CALIBRATION))
    ]
    reply = replay(scan, {"coils.virtual": 4 if name == "compression" else None})
    assert_matches_repeats(reply)
    assert_shows_the_phantom(reply.stack(IMAGE).mean(0), shape, tolerance)
    assert tuple(reply.images[0].field_of_view)[:2] == (2 * shape[-1], 2 * shape[-2])


def test_oversampling_removed_upstream_under_the_old_header():
    def crop(data):
        image = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(data, 1), norm="ortho"), 1)[:, 18:54]
        return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(image, 1), norm="ortho"), 1)

    scan = changed(SCAN, crop, noise=False)
    for readout in scan.imaging:
        readout.center_sample = 18
    assert_same_maps(replay(scan), replay(SCAN), 2e-3)


def test_discarded_samples_are_left_out():
    scan = changed(SCAN, lambda data: np.pad(data, [(0, 0), (5, 3)], constant_values=99))
    for readout in scan.acquisitions:
        readout.discard_pre, readout.discard_post = 5, 3
        readout.center_sample += 5
    assert_same_maps(replay(scan), replay(SCAN))


def test_reversed_readouts_are_turned_round():
    scan = changed(SCAN)
    for readout in scan.imaging[::3]:
        readout.data[:] = readout.data[:, ::-1]
        readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
    assert_same_maps(replay(scan), replay(SCAN))


@pytest.mark.parametrize("fault", ["outside", "z = 2", "encodingLimits", "reconSpace"])
def test_a_faulty_header_gives_way_to_the_data(fault):
    good = cartesian(SHAPE).with_noise(COVARIANCE)
    scan = changed(good)
    encoding = scan.header.encoding[0]
    if fault == "outside":
        scan.acquisitions.insert(40, copy_of(scan.imaging[1], kspace_encode_step_1=70))
    elif fault == "z = 2":
        encoding.encodedSpace.matrixSize.z = encoding.reconSpace.matrixSize.z = 2
    else:
        setattr(encoding, fault, None)
    reply = replay(scan)
    assert_same_maps(reply, replay(good))
    assert fault in reply.warnings


@pytest.mark.parametrize("pattern", ["2x2", "caipi", "shutter", "poisson"])
def test_3d_sampling_patterns(pattern):
    shape = (24, 28, 8)
    z, y = np.indices(shape[:2]) - np.array(shape[:2])[:, None, None] // 2
    mask = {
        "2x2": lambda: (y % 2 == 0) & (z % 2 == 0),
        "caipi": lambda: (y + z) % 3 == 0,
        "shutter": lambda: (y % 2 == 0) & ((y / 14) ** 2 + (z / 12) ** 2 <= 1),
        "poisson": lambda: poisson_disc(shape[:2], 2, 8),
    }[pattern]()
    scan = cartesian_scan(on_grid(coil_images(shape)), mask, 12).repeated(20)
    maps = loop_coils(COILS, shape)
    maps /= np.linalg.norm(maps, axis=0)
    settings = {"noise_map.target_error": 0.02}
    reply = replay(scan.with_noise(COVARIANCE / 25), settings, maps * (phantom(shape) != 0))
    assert_matches_repeats(reply)
    assert_shows_the_phantom(reply[IMAGE], shape, 0.15 if pattern == "shutter" else 0.12)
    own = replay(
        RawScan(scan.header, scan.imaging[: len(scan.imaging) // 20]).with_noise(
            np.eye(COILS) * 1e-6
        ),
        {"noise_map.samples": 1},
    )
    assert_shows_the_phantom(own[IMAGE], shape, 0.15)
