"""Faults of the receiver are named, and sound data get no such warning."""

import functools
import re

import numpy as np
import pytest
import scipy.io
from benchmarks.random_scans.doors import as_raw
from benchmarks.random_scans.scans import random_scan

from pico_recon.base.notices import codes
from pico_recon.calibration.whitening import channel_faults, whitening
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.frames import ScanFrames
from pico_recon.pipeline.run import Outcome
from pico_recon.scan.faults.check import data_faults
from pico_recon.scan.faults.raw import from_arrays
from pico_recon.settings import Settings
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.kspace import along, on_grid, radial, spiral
from pico_recon.simulate.objects import channel_covariance, loop_coils
from pico_recon.simulate.scans import RawScan
from support.cases import (
    COILS,
    COVARIANCE,
    cartesian,
    changed,
    coil_images,
    filtered,
    non_cartesian,
)
from support.replay import IMAGE, assert_same_maps, pipeline_of, replay, reply_of

SHAPE = (48, 44)
FAULTS = {
    "channel_dead",
    "channel_duplicated",
    "channel_noise_level",
    "samples_clipped",
    "spike",
    "noise_burst",
}
KINDS = {
    "2D": lambda: cartesian(SHAPE, calibration=0),
    "filtered": lambda: cartesian(SHAPE, calibration=0, oversampling=2),
    "3D": lambda: cartesian((8, 24, 32), calibration=0),
    "EPI": lambda: epi_scan(coil_images(SHAPE)),
    "radial": lambda: non_cartesian(radial(40, 96, golden=True), SHAPE),
    "spiral": lambda: non_cartesian(spiral(48, 8, 600), SHAPE),
}


@functools.cache
def sound_scan(kind):
    scan = KINDS[kind]().with_noise(COVARIANCE)
    return filtered(scan) if kind == "filtered" else scan


def gaussian(*shape, seed=1):
    """Complex, with a variance of 1."""
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


# Each fault changes imaging data (channel, readout, sample) in place.
def dead(data):
    data[2] = 0


def dies(data):
    data[2, data.shape[1] // 2 :] = 0


def drops_out(data):
    data[2, 5] = 0


def loses_its_signal(data):
    rest = data[2, data.shape[1] // 2 :]
    rest[:] = gaussian(*rest.shape) * np.sqrt(COVARIANCE[2, 2].real)


def duplicated(data):
    data[4] = data[1]


def noisier(data):
    data[3] += gaussian(*data.shape[1:]) * np.sqrt(8 * COVARIANCE[3, 3].real)


def clipped_parts(data):
    limit = np.abs(data).max() / 4
    data[:] = np.clip(data.real, -limit, limit) + 1j * np.clip(data.imag, -limit, limit)


def clipped_integers(data):
    step = np.abs(data).max() / 4 / 2**15
    parts = [np.clip(np.round(p / step), -(2**15), 2**15 - 1) for p in (data.real, data.imag)]
    data[:] = step * (parts[0] + 1j * parts[1])


def clipped_magnitude(data):
    data /= np.maximum(1, np.abs(data) / (np.abs(data).max() / 4))


def spike(data):
    data[1, 4, data.shape[2] * 4 // 5] += np.abs(data).max() / 2


def long_spike(data, samples=6):
    first = data.shape[2] * 4 // 5 - samples // 2
    data[:, 4, first : first + samples] += np.abs(data).max() / 2 * gaussian(len(data), samples)


NAMED = [
    (dead, "channel_dead", "channel 2 (C2) is dead in the imaging"),
    (dies, "channel_dead", "channel 2 (C2) is dead from readout"),
    (drops_out, "channel_dead", "channel 2 (C2) is dead in some readouts"),
    (loses_its_signal, "channel_dead", "channel 2 (C2) holds no signal in some readouts"),
    (duplicated, "channel_duplicated", "channel 4 (C4) duplicates channel 1 (C1)"),
    (noisier, "channel_noise_level", "channel 3 (C3) has about 3 times"),
    (clipped_parts, "samples_clipped", "clipped in channel"),
    (clipped_integers, "samples_clipped", "clipped in channel"),
    (clipped_magnitude, "samples_clipped", "clipped in channel"),
    (spike, "spike", "spike in readout"),
    (long_spike, "spike", "spike in readout"),
]


def with_fault(scan, fault, repetition=0):
    scan = changed(scan)
    readouts = [a for a in scan.imaging if a.idx.repetition == repetition]
    data = np.stack([a.data for a in readouts], axis=1)
    fault(data)
    for index, readout in enumerate(readouts):
        readout.data[:] = data[:, index]
    return scan


def faults_by_frame(frames):
    prepared = (frames.prepare(*frame)[1] for frame in frames)
    warnings = ((*p.noise.warnings, *p.warnings) for p in prepared)
    return [[w for w in some if w.code.published in FAULTS] for some in warnings]


def faults_of(scan, **options):
    return faults_by_frame(pipeline_of(scan, {"recon.method": "rss"}, **options).frames)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("fault", "code", "words"), NAMED)
def test_a_fault_gets_one_warning_that_names_it(kind, fault, code, words):
    [[warning]] = faults_of(with_fault(sound_scan(kind), fault))
    assert warning.code.published == code
    assert words in warning.text


@pytest.mark.parametrize(("fault", "code"), [row[:2] for row in NAMED])
@pytest.mark.parametrize("k", [None, radial(40, 96)], ids=["cartesian", "radial"])
def test_arrays_get_the_same_checks(fault, code, k):
    data = on_grid(coil_images(SHAPE)) if k is None else along(k, coil_images(SHAPE))
    data += np.tensordot(np.linalg.cholesky(COVARIANCE), gaussian(*data.shape, seed=0), 1)
    fault(data)
    raw = from_arrays(data.astype(np.complex64), k)
    assert codes(data_faults(raw, whitening(COVARIANCE, "scan"))) == (code,)


def noisy_kspace(shape, level):
    return (on_grid(coil_images(shape)) / level + gaussian(COILS, *shape)).astype(np.complex64)


def faults_against_unit_noise(data):
    return data_faults(from_arrays(data, None), whitening(np.eye(len(data)), "scan"))


@pytest.mark.parametrize("noise", [0, 1], ids=["zeros", "noise"])
@pytest.mark.parametrize("half", [np.s_[:24], np.s_[24:]], ids=["first", "second"])
@pytest.mark.parametrize("order", ["linear", "reversed", "centric"])
def test_a_channel_that_is_dead_in_either_half_is_named_in_any_order(order, half, noise):
    lines = np.arange(0, 96, 2)
    centric = lines[np.argsort(np.abs(lines - 48), kind="stable")]
    lines = {"linear": lines, "reversed": lines[::-1], "centric": centric}[order]
    data = noisy_kspace((96, 96), 0.001)[:, lines]
    assert not faults_against_unit_noise(data)
    data[2, half] = noise * gaussian(24, 96, seed=2)
    [warning] = faults_against_unit_noise(data)
    assert warning.code.published == "channel_dead"
    assert warning.text.startswith("channel 2 ")


def test_zeros_in_half_of_a_channel_are_named_without_noise_too():
    data = on_grid(coil_images(SHAPE)).astype(np.complex64)
    dies(data)
    assert codes(faults_against_unit_noise(data)) == ("channel_dead",)


@pytest.mark.parametrize("seed", [245, 1232])
def test_readouts_of_three_samples_show_no_loss_of_signal(seed):
    scan = random_scan(seed)
    assert faults_of(as_raw(scan, [scan.noisy(scan.signal(scan.objects[0]), 0)])) == [[]]


@pytest.mark.parametrize("samples", [2, 4, 6, 12, 30])
def test_a_spike_of_any_length_is_named(samples):
    data = noisy_kspace((96, 96), 0.01)
    long_spike(data, samples)
    [warning] = faults_against_unit_noise(data)
    assert "spike in readout 4," in warning.text


@pytest.mark.parametrize("step", [1, 2, 4])
@pytest.mark.parametrize("shift", [(0, 4), (0, 10), (8, 0)], ids=str)
def test_an_echo_off_the_centre_is_no_spike_and_hides_none(shift, step):
    """As in the late echoes of a gradient echo, with a poor shim."""
    y, x = np.indices((64, 64)) / 64 - 0.5
    signal = on_grid(loop_coils(COILS, x.shape) * (np.hypot(x, y) < 0.4))
    data = (100 * np.roll(signal, shift, (1, 2)) + gaussian(COILS, 64, 64)).astype(np.complex64)
    data[:, np.arange(64) % step > 0] = 0
    assert not faults_against_unit_noise(data)
    spike(data)
    [warning] = faults_against_unit_noise(data)
    assert re.search(r"spike in readout 4\b", warning.text)


def test_the_streaks_of_a_box_are_no_long_spikes():
    box = np.zeros((64, 64))
    box[:, 30:34] = box[20:24] = 1
    data = on_grid(loop_coils(COILS, box.shape) * box) * 1000 + gaussian(COILS, *box.shape)
    assert not faults_against_unit_noise(data.astype(np.complex64))


@pytest.mark.parametrize("method", ["sense", "grappa", "tv", "rss"])
def test_the_image_of_any_method_names_the_line_of_a_spike(method):
    scan = with_fault(
        cartesian(SHAPE, (1, 1 if method == "rss" else 2)).with_noise(COVARIANCE), spike
    )
    settings = {"recon.method": method, "noise_map.estimator": "none", "recon.max_iterations": 3}
    line = scan.imaging[4].idx.kspace_encode_step_1
    assert f"spike in readout 4 of the frame (line {line})" in replay(scan, settings).warnings


@pytest.mark.parametrize("fault", [dead, duplicated, noisier, clipped_parts, spike])
def test_only_the_faulty_frame_of_a_series_is_warned_of(fault):
    scan = KINDS["2D"]().repeated(3).with_noise(COVARIANCE)
    assert list(map(len, faults_of(with_fault(scan, fault, repetition=1)))) == [0, 1, 0]


def test_averages_do_not_hide_a_fault():
    scan = KINDS["filtered"]().repeated(3, "average").with_noise(COVARIANCE)
    for fault, code in [(clipped_parts, "samples_clipped"), (spike, "spike")]:
        assert codes(faults_of(with_fault(scan, fault))[0]) == (code,)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (dead, "channel 2 (C2) is a mix"),
        (duplicated, "channel 4 (C4) is a mix"),
        (noisier, "channel 3 (C3) has"),
        (clipped_parts, "clipped in channel 0 (C0)"),
        (spike, "spike in readout 4"),
    ],
)
def test_faults_show_after_whitening_upstream(fault, words):
    scan = with_fault(sound_scan("filtered"), fault)
    matrix = np.sqrt(2) * np.linalg.inv(np.linalg.cholesky(COVARIANCE))
    whitened = changed(RawScan(scan.header, scan.imaging), lambda data: matrix @ data)
    frames = pipeline_of(whitened, {"input.prewhitened": True, "recon.method": "rss"}).frames
    [[warning]] = faults_by_frame(frames)
    assert words in warning.text


def test_a_long_series_does_not_flood_the_log_and_every_frame_keeps_its_code():
    scan = cartesian((32, 32), (1, 1), 0).repeated(14).with_noise(COVARIANCE)
    for readout in scan.imaging:
        if readout.idx.kspace_encode_step_1 == readout.idx.repetition:
            readout.data[:, 29] += 10
    items = list(pipeline_of(scan, {"recon.method": "rss", "noise_map.estimator": "none"}))
    logged = [w for item in items if isinstance(item, Outcome) for w in item.warnings]
    assert codes(logged) == ("spike",) * 11
    assert "spike" in reply_of(items).meta(IMAGE, frame=-1)["PICO_WarningCode"]


@pytest.mark.parametrize("kind", KINDS)
def test_sound_scans_get_no_warning_with_or_without_noise(kind):
    assert faults_of(sound_scan(kind)) == [[]]
    assert faults_of(KINDS[kind]().repeated(2, "average")) == [[]]


@pytest.mark.parametrize("coils", [1, 2, 4, 8])
@pytest.mark.parametrize("shape", [(12, 12), (12, 12, 12), (32, 28)])
def test_sound_arrays_of_any_form_get_no_warning(coils, shape):
    clean = on_grid(coil_images(shape, coils))
    for seed, level in enumerate([1e-4, 1e-3, 1e-2, 1e-1]):
        covariance = channel_covariance(coils, level, seed)
        noise = np.tensordot(np.linalg.cholesky(covariance), gaussian(*clean.shape, seed=seed), 1)
        data = clean + noise
        forms = {
            "plain": data,
            "without noise": clean,
            "without an object": noise,
            "partial Fourier": data * (np.arange(shape[-2]) > 3)[:, None],
            "half echo": data * (np.arange(shape[-1]) > 3),
            "random": data * (gaussian(*shape).real > 0),
            "padded": np.pad(data, [(0, 0), *[(4, 4)] * len(shape)]),
            **{f"step {n}": np.round(data / (n * level)) * n * level for n in (0.1, 1, 4)},
        }
        for form, kspace in forms.items():
            raw = from_arrays(kspace.astype(np.complex64), None)
            assert not data_faults(raw, whitening(covariance, "scan")), (form, level)


@pytest.mark.parametrize(
    ("scale", "variance"), [(1e-18, 1e-36), (1e18, 1e36), (1, 1e-90), (1, 1e90)]
)
def test_extreme_scales_raise_no_alarm(scale, variance):
    data = (scale * (on_grid(coil_images(SHAPE)) * 100 + gaussian(COILS, *SHAPE))).astype("c8")
    assert not data_faults(from_arrays(data, None), whitening(variance * np.eye(COILS), "scan"))


@pytest.mark.parametrize(
    "name",
    [
        "scans/skyra_r3.h5",
        "scans/lowfield_3d.mrd",
        "scans/koma_spiral.mrd",
        "siemens/epi.h5",
        "siemens/two_repetitions.h5",
        "pulseq/gre_3echo.dat",  # it has faint spikes, which do no harm
        "faults/ge_epi_r2.h5",
    ],
)
def test_other_peoples_scans_get_no_warning(shared, name):
    with open_scan(shared / name) as scan:
        by_frame = faults_by_frame(ScanFrames(scan, Settings(), False))
    assert by_frame
    assert not any(by_frame)


@pytest.mark.parametrize(
    ("fault", "code"), [(clipped_parts, "samples_clipped"), (spike, "spike"), (long_spike, "spike")]
)
def test_faults_are_found_in_a_real_scan(shared, fault, code):
    content = scipy.io.loadmat(shared / "scans/phantom_and_noise.mat")
    data, noise = content["S"].T.astype(np.complex64), np.cov(content["N"].reshape(-1, 16).T)
    fault(data)
    assert codes(data_faults(from_arrays(data, None), whitening(noise, "scan"))) == (code,)


@pytest.mark.parametrize(
    ("where", "factor"), [(np.s_[:], 6), (np.s_[:], 1000), (np.s_[2], 3), (np.s_[:, 100], 100)]
)
def test_a_burst_in_the_noise_scan_is_named_and_left_out(where, factor):
    sound = cartesian(SHAPE).with_noise(COVARIANCE, noise_readouts=64)
    scan = changed(sound)
    scan.acquisitions[17].data[where] *= factor
    reply = replay(scan)
    assert reply.codes == ["noise_burst"]
    assert "noise readout 17 " in reply.warnings
    del sound.acquisitions[17]
    assert_same_maps(reply, replay(sound))


def test_a_burst_in_a_part_of_the_only_noise_readout_is_left_out():
    scan = cartesian(SHAPE).with_noise(COVARIANCE, noise_readouts=1)
    scan.acquisitions[0].data[:, 40:44] += 1
    noise = pipeline_of(scan).frames.prepare_one(0)[0].noise
    assert codes(noise.warnings) == ("noise_burst",)
    assert np.trace(noise.covariance).real == pytest.approx(np.trace(COVARIANCE).real, rel=0.1)


def test_each_copy_in_a_noise_scan_gets_one_warning():
    faults = channel_faults(np.ones(8), np.ones((8, 8)), list("abcdefgh"))
    assert [fault.text for fault in faults] == [
        f"channel {n} duplicates channel a" for n in "bcdefgh"
    ]
