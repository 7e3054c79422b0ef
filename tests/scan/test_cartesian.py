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
from support.replay import IMAGE, NOISE, G, assert_same_maps, replay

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


def partial_fourier(r):
    scan = keeping(cartesian(SHAPE, (1, r)), lambda a: line(a) >= 10)
    for readout in scan.acquisitions:
        readout.idx.kspace_encode_step_1 -= 10
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.maximum, limit.center = 29, 10
    return scan


def partial_fourier_in_z(r):
    scan = keeping(cartesian(VOLUME, (1, r), 10), lambda a: a.idx.kspace_encode_step_2 < 13)
    scan.header.encoding[0].encodingLimits.kspace_encoding_step_2.maximum = 12
    return scan


def asymmetric_echo(r, kept=np.s_[18:]):
    scan = changed(cartesian(SHAPE, (1, r), oversampling=2), lambda data: data[:, kept])
    for readout in scan.acquisitions:
        readout.center_sample = 36 - kept.start
    return scan


def reduced_phase_resolution(r):
    scan = keeping(cartesian(SHAPE, (1, r)), lambda a: 5 <= line(a) < 35)
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.minimum, limit.maximum = 5, 34
    return scan


def oversampled(shape, encoded, r):
    return cartesian_scan(on_grid(coil_images(shape), encoded), None, 14, shape, (1, r))


def interpolated(r):
    scan = cartesian_scan(on_grid(coil_images(SHAPE))[:, 6:34, 6:30], None, 16, SHAPE, (1, r))
    encoding = scan.header.encoding[0]
    encoding.encodedSpace.fieldOfView_mm = encoding.reconSpace.fieldOfView_mm
    return scan


def uneven_averages(r):
    twice = cartesian(SHAPE, (1, r)).repeated(3, "average")
    return keeping(twice, lambda a: abs(line(a) - 20) < (99, 12, 4)[a.idx.average])


def a_line_twice(r):
    scan = cartesian(SHAPE, (1, r))
    scan.acquisitions[5:5] = [copy_of(a) for a in scan.acquisitions if line(a) in (2, 8, 20)]
    return scan


# The scan for an R, its image's shape, and how far its lost resolution leaves it from the phantom.
FORMS = {
    "partial Fourier": (partial_fourier, SHAPE, 0.15),
    "partial Fourier in z": (partial_fourier_in_z, VOLUME, 0.2),
    "asymmetric echo": (asymmetric_echo, SHAPE, 0.15),
    "short readouts": (lambda r: asymmetric_echo(r, np.s_[12:60]), SHAPE, 0.2),
    "phase resolution": (reduced_phase_resolution, SHAPE, 0.15),
    "phase oversampling": (lambda r: oversampled(SHAPE, (50, 72), r), SHAPE, 0.03),
    "slice oversampling": (lambda r: oversampled(VOLUME, (20, 20, 12), r), VOLUME, 0.05),
    "interpolation": (interpolated, SHAPE, 0.22),
    "odd": (lambda r: cartesian((37, 41), (1, r), oversampling=2), (37, 41), 0.03),
    "averages": (lambda r: cartesian(SHAPE, (1, r)).repeated(2, "average"), SHAPE, 0.03),
    "uneven averages": (uneven_averages, SHAPE, 0.03),
    "a line twice": (a_line_twice, SHAPE, 0.03),
    "compression": (lambda r: cartesian(SHAPE, (1, r)), SHAPE, 0.1),
}
WHITE = np.eye(COILS) * 4e-6


def repeats_of(scan, count):
    """With one set of coil maps: their own noise is not part of the map."""
    scan = scan.repeated(count).with_noise(WHITE)
    scan.acquisitions = [
        a for a in scan.acquisitions if not (a.idx.repetition and a.is_flag_set(CALIBRATION))
    ]
    return scan


@pytest.mark.parametrize("name", FORMS)
def test_geometry_is_right_and_snr_equals_that_of_repeats(name):
    make, shape, tolerance = FORMS[name]
    scan = repeats_of(make(2), 50 if len(shape) == 2 else 25)
    reply = replay(scan, {"coils.virtual": 4 if name == "compression" else None})
    assert_matches_repeats(reply)
    assert_shows_the_phantom(reply.stack(IMAGE).mean(0), shape, tolerance)
    assert tuple(reply.images[0].field_of_view)[:2] == (2 * shape[-1], 2 * shape[-2])


@pytest.mark.parametrize("name", FORMS)
def test_an_uneven_map_equals_repeats_and_g_is_the_loss_against_full_sampling(name):
    make, shape, _ = FORMS[name]
    settings = {"coils.virtual": 5 if name == "compression" else None}
    maps, inside = loop_coils(COILS, shape), phantom(shape) != 0
    reply = replay(repeats_of(make(3), 50 if len(shape) == 2 else 25), settings, maps)
    assert_matches_repeats(reply)
    assert reply[NOISE][inside].std() > 0.15 * reply[NOISE][inside].mean()

    full = make(1).with_noise(WHITE)
    third = RawScan(full.header, [a for a in make(3).imaging if not a.is_flag_set(CALIBRATION)])
    ratio = len(full.imaging) / len(third.imaging)
    loss = reply[NOISE][inside] / replay(full, settings, maps)[NOISE][inside] / np.sqrt(ratio)
    assert error(reply[G][inside], loss) < 0.05


@pytest.mark.parametrize("size", [43, 46, 47, 53])
def test_zero_filling_to_any_size_leaves_g_as_it_was(size):
    scan = cartesian((42, 36), (1, 3), 18).with_noise(WHITE)
    finer = changed(scan)
    finer.header.encoding[0].reconSpace.matrixSize.y = size
    before, after = replay(scan)[G], replay(finer)[G]
    assert np.median(after[after > 0]) == pytest.approx(np.median(before[before > 0]), rel=0.03)


def removing_oversampling(scan):
    def crop(data):
        data = np.pad(data, [(0, 0), (72 - data.shape[1], 0)])
        image = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(data, 1), norm="ortho"), 1)[:, 18:54]
        return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(image, 1), norm="ortho"), 1)

    scan = changed(scan, crop, noise=False)
    for readout in scan.imaging:
        readout.center_sample = 18
    return scan


def test_oversampling_removed_upstream_under_the_old_header():
    assert_same_maps(replay(removing_oversampling(SCAN)), replay(SCAN), 2e-3)


@pytest.mark.parametrize("discarded", [0, 9])
def test_an_asymmetric_echo_that_was_filled_up_and_cropped_upstream(discarded):
    scan = removing_oversampling(repeats_of(asymmetric_echo(2), 50))
    for readout in scan.imaging:
        readout.discard_pre = discarded
    assert_matches_repeats(replay(scan))


@pytest.mark.parametrize("form", ["discards", "low resolution", "no centre"])
def test_short_readouts_without_oversampling_keep_the_images_width(form):
    scan = removing_oversampling(cartesian(SHAPE, oversampling=2).with_noise(WHITE))
    kept = {"discards": np.s_[:], "low resolution": np.s_[4:32], "no centre": np.s_[6:]}[form]
    scan = changed(scan, lambda data: data[:, kept], noise=False)
    for readout in scan.imaging:
        readout.center_sample = {"discards": 18, "low resolution": 14, "no centre": 0}[form]
        readout.discard_pre = readout.discard_post = 3 * (form == "discards")
    acquired = np.zeros(36)
    acquired[np.s_[3:33] if form == "discards" else kept] = 1
    blurred = np.fft.ifft(np.fft.fft(coil_images(SHAPE)) * np.fft.ifftshift(acquired))
    reply, truth = replay(scan), np.linalg.norm(blurred, axis=0)
    image = reply[IMAGE] * np.linalg.norm(truth) / np.linalg.norm(reply[IMAGE])
    inside = phantom(SHAPE) != 0
    assert error(image[inside], truth[inside]) < 0.03
    assert ("check the image's width" in reply.warnings) == (form != "discards")


def test_a_calibration_scan_with_a_larger_field_of_view():
    wide = cartesian_scan(on_grid(coil_images(SHAPE), (60, 72)), None, 0, SHAPE)
    separate = [copy_of(a) for a in wide.imaging[18:42]]
    for readout in separate:
        readout.encoding_space_ref = 1
        readout.set_flag(CALIBRATION)
    scan = cartesian(SHAPE, calibration=0, oversampling=2)
    scan.header.encoding.append(wide.header.encoding[0])
    reply = replay(RawScan(scan.header, separate + scan.imaging).with_noise(WHITE))
    assert_shows_the_phantom(reply[IMAGE], SHAPE, 0.03)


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


@pytest.mark.parametrize(
    "fault", ["outside", "along z", "z = 2", "size along y", "encodingLimits", "reconSpace"]
)
def test_a_faulty_header_gives_way_to_the_data(fault):
    good = cartesian(SHAPE).with_noise(COVARIANCE)
    scan = changed(good)
    encoding = scan.header.encoding[0]
    if fault == "outside":
        scan.acquisitions.insert(40, copy_of(scan.imaging[1], kspace_encode_step_1=70))
    elif fault == "along z":
        scan.acquisitions.insert(40, copy_of(scan.imaging[2], kspace_encode_step_2=3))
    elif fault == "size along y":
        encoding.encodedSpace.matrixSize.y = encoding.reconSpace.matrixSize.y = 0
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
