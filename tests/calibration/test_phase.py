"""The phase between two frames of a slice is the object's, whichever coil maps each one has."""

import ismrmrd
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.recon import cache
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of, trajectory_scan
from support.cases import with_separate_calibration
from support.fake_cuda import fake_cuda
from support.replay import IMAGE, read_file, replay

SHAPE = (40, 36)
COMPLEX = {"output.complex": True, "noise_map.estimator": "none"}
METHODS = {
    "espirit": {},
    "jsense": {"coils.method": "jsense"},
    "grappa": {"recon.method": "grappa"},
    "tv": {"recon.method": "tv", "recon.lambda": 1e-4, "recon.max_iterations": 30},
}
# In rad, rms. Ringing and what is left of aliases add to the error of the phase itself.
RIGHT, RIGHT_WITH_ARTEFACTS = 0.01, 0.05


def positions(shape=SHAPE):
    return np.meshgrid(*[np.linspace(-1, 1, n, endpoint=False) for n in shape], indexing="ij")[-2:]


def two_contrasts(shape=SHAPE):
    """They are bright on opposite sides, so that their strongest virtual coils differ."""
    y, x = positions(shape)
    return [phantom(shape) * np.exp(x), phantom(shape) * np.exp(-x + 1j * (1 + 2 * y - x * x))]


def full(images):
    return cartesian_scan(on_grid(images))


def embedded(images):
    return cartesian_scan(on_grid(images), None, 20, None, (1, 2))


def spokes(images):
    k = radial(63, 80)
    return trajectory_scan(along(k, images), k, images.shape[1:])


def scan_of(objects, acquire=full, counter="contrast", slices=1):
    """A frame for each object. The slices take turns, and see the channels in another order."""
    coils = loop_coils(6, objects[0].shape)
    readouts = []
    for frame, image in enumerate(objects):
        for index in range(slices):
            one = acquire(image * np.roll(coils, 2 * index, 0))
            readouts += [copy_of(a, slice=index, **{counter: frame}) for a in one.acquisitions]
    header = one.repeated(len(objects), counter).repeated(slices, "slice").header
    header.encoding += one.header.encoding[1:]
    return RawScan(header, readouts).with_noise(channel_covariance(6, 3e-4))


def phase_error(images, objects, where=None):
    """The rms error of the phase between two images, in rad."""
    both = (objects[0] != 0) & (objects[1] != 0) if where is None else where
    ratio = images[1] * images[0].conj() * objects[1].conj() * objects[0]
    return np.sqrt(np.mean(np.angle(ratio[both]) ** 2))


@pytest.mark.parametrize(
    ("method", "acquire", "counter", "settings"),
    [
        ("espirit", full, "contrast", {}),
        ("espirit", full, "repetition", {"coils.reuse": False}),
        ("espirit", embedded, "phase", {}),
        ("espirit", spokes, "set", {"recon.lambda": 1e-3, "coils.virtual": 4}),
        ("espirit", embedded, "contrast", {"coils.virtual": 5}),
        ("espirit", full, "contrast", {"coils.virtual": 3}),
        ("jsense", full, "set", {}),
        ("tv", embedded, "contrast", {}),
        ("grappa", full, "repetition", {}),
        ("grappa", embedded, "contrast", {}),
        ("grappa", full, "set", {"coils.virtual": 3}),
    ],
)
def test_frames_with_their_own_coil_maps_keep_the_phase(method, acquire, counter, settings):
    objects = two_contrasts()
    reply = replay(scan_of(objects, acquire, counter), COMPLEX | METHODS[method] | settings)
    limit = RIGHT if acquire is full else RIGHT_WITH_ARTEFACTS
    assert phase_error(reply.stack(IMAGE), objects) < limit


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_a_volume_keeps_the_phase(method):
    objects = two_contrasts((14, 20, 18))
    reply = replay(scan_of(objects), COMPLEX | METHODS[method] | {"coils.kernel_size": 4})
    assert phase_error(reply.stack(IMAGE), objects) < RIGHT


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_one_virtual_coil_keeps_the_phase_where_it_sees_the_object(method):
    objects = two_contrasts()
    images = replay(scan_of(objects), COMPLEX | METHODS[method] | {"coils.virtual": 1}).stack(IMAGE)
    gains = np.abs(images) / np.where(objects[0] != 0, np.abs(objects), np.inf)
    seen = (gains > 0.3 * gains.max()).all(0)
    assert seen.sum() > 50 and phase_error(images, objects, seen) < RIGHT_WITH_ARTEFACTS


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_a_second_calibration_scan_with_another_field_of_view_keeps_the_phase(method):
    objects = two_contrasts()

    def separate(images):
        lattice = cartesian_scan(on_grid(images), None, 0, None, (1, 2))
        return with_separate_calibration(lattice, images, (60, 36), 32)

    reply = replay(scan_of(objects, separate, "repetition"), COMPLEX | METHODS[method])
    assert phase_error(reply.stack(IMAGE), objects) < RIGHT_WITH_ARTEFACTS


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_interleaved_lines_keep_the_phase_between_contrasts(method):
    objects, coils = two_contrasts(), loop_coils(6, SHAPE)
    readouts = []
    for repetition, contrast in np.ndindex(2, 2):
        lines = np.arange(SHAPE[0]) % 2 == repetition
        one = cartesian_scan(on_grid(objects[contrast] * coils), lines, 0, None, (1, 2))
        readouts += [copy_of(a, repetition=repetition, contrast=contrast) for a in one.acquisitions]
    scan = RawScan(one.repeated(2).repeated(2, "contrast").header, readouts)
    reply = replay(scan.with_noise(channel_covariance(6, 3e-4)), COMPLEX | METHODS[method])
    assert phase_error(reply.stack(IMAGE)[2:], objects) < RIGHT_WITH_ARTEFACTS


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_coil_maps_that_follow_motion_keep_the_phase(method):
    first, second = two_contrasts()
    objects = [first, np.roll(second, 4, 1), np.roll(first, 4, 1)]
    settings = COMPLEX | METHODS[method]
    images = replay(scan_of(objects, full, "repetition"), settings).stack(IMAGE)
    assert phase_error(images[:2], objects[:2]) < RIGHT
    assert phase_error(images[1:], objects[1:]) < RIGHT


@pytest.mark.parametrize("method", ["espirit", "grappa"])
@pytest.mark.parametrize("first_level", [1, 0])
def test_a_vial_that_the_first_frame_lacks_keeps_its_signal_and_its_phase(method, first_level):
    y, x = positions()
    ball, vial = (y - 0.3) ** 2 + x**2 < 0.25, (y + 0.65) ** 2 + (x + 0.5) ** 2 < 0.04
    objects = [first_level * ball, ball + vial, ball * np.exp(-3 * x), 0.3 * ball + 1j * vial]
    images = replay(scan_of(objects), COMPLEX | METHODS[method]).stack(IMAGE)
    alone = replay(scan_of(objects[1:2]), COMPLEX | METHODS[method])[IMAGE]
    np.testing.assert_allclose(np.abs(images[1][vial]), np.abs(alone[vial]), rtol=0.01)
    assert phase_error(images[1::2], objects[1::2], vial) < RIGHT
    assert phase_error(images[1::2], objects[1::2], ball) < RIGHT
    if not first_level:  # the first frame's noise has not entered the phase
        steps = np.angle(images[1][1:] * images[1][:-1].conj())[vial[1:] & vial[:-1]]
        assert np.abs(steps).max() < 0.5


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_slices_that_push_each_other_out_of_the_cache_keep_their_phases(method, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES", 0)
    objects = two_contrasts()
    reply = replay(scan_of(objects, full, "repetition", slices=2), COMPLEX | METHODS[method])
    images = reply.stack(IMAGE)
    assert max(phase_error(images[index::2], objects) for index in range(2)) < RIGHT


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_a_first_frame_of_zeros_does_not_spoil_the_others(method):
    objects = two_contrasts()
    scan = scan_of([objects[0], *objects])
    for readout in scan.imaging[: SHAPE[0]]:
        readout.data[:] = 0
    images = replay(scan, COMPLEX | METHODS[method]).stack(IMAGE)
    assert phase_error(images[-2:], objects) < RIGHT


def test_the_phase_outlives_a_gpu_that_fails_between_two_frames():
    objects = two_contrasts()
    with fake_cuda() as gpu:
        replay(scan_of(objects[:1]), COMPLEX)
    with fake_cuda(fault="CUDA error: unknown error", lifetime=gpu.operations + 5):
        reply = replay(scan_of(objects, full, "repetition"), COMPLEX)
    assert [reply.meta(IMAGE, n)["PICO_Device"] for n in range(2)] == ["cuda:0", "cpu"]
    assert phase_error(reply.stack(IMAGE), objects) < RIGHT


def test_the_phase_does_not_drift_along_a_series():
    objects = two_contrasts() * 6
    images = replay(scan_of(objects, embedded, "repetition"), COMPLEX | METHODS["grappa"])
    assert phase_error(images.stack(IMAGE)[[0, -2]], objects[::2]) < RIGHT


def complex_images(raw, folder, method):
    options = [f"--set={key}={value}" for key, value in (COMPLEX | METHODS[method]).items()]
    assert main(["recon", str(raw), "-o", str(folder / "out.h5"), *options]) == 0
    return read_file(folder / "out.h5").stack(IMAGE)


@pytest.mark.parametrize("method", ["espirit", "grappa"])
def test_two_real_echoes_give_the_field_map_of_their_coil_images(shared, tmp_path, method):
    raw = shared / "scans/prisma_two_echoes.h5"
    first, second = complex_images(raw, tmp_path, method)
    with ismrmrd.File(str(raw), "r") as file:
        echo_times = file["dataset"].header.sequenceParameters.TE
        readouts = list(file["dataset"].acquisitions)
    kspace = np.zeros((2, len(readouts[0].data), 64, readouts[0].number_of_samples), complex)
    for readout in readouts:
        kspace[readout.idx.contrast, :, readout.idx.kspace_encode_step_1] = readout.data
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3))), (2, 3))[..., 32:96]
    product = (coils[1] * coils[0].conj()).sum(0)
    inside = np.abs(product) > 0.2**2 * np.abs(product).max()
    radians = np.abs(np.angle(second * first.conj() * product.conj()))[inside]
    hertz = radians / (2 * np.pi * (echo_times[1] - echo_times[0]) * 1e-3)
    assert np.percentile(hertz, 95) < 0.5


def test_jsense_keeps_the_phase_of_the_shared_scan(shared, tmp_path):
    images = complex_images(shared / "faults/files/two_phases.h5", tmp_path, "jsense")
    truth = np.load(shared / "faults/files/truth.npz")["two_phases"]
    assert phase_error(images, truth) < 0.05
