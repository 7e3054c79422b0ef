"""When a frame is whole, and which coil maps it gets."""

import copy

import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd

from pico_recon.formats.mrd.header import parse_header
from pico_recon.formats.mrd.messages import Source
from pico_recon.formats.mrd.wire import Stream
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Pipeline
from pico_recon.recon import coil_fit, maps_job
from pico_recon.scan.assembly.frames import assemble
from pico_recon.scan.assembly.index import index_of
from pico_recon.scan.readout import NOISE as IS_NOISE
from pico_recon.scan.scan import Scan
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import COILS, COVARIANCE, cartesian, coil_images, non_cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, SNR, assert_same_maps, replay

SHAPE = (40, 36)
FULL = cartesian(SHAPE, (1, 1), 0)
FIRST, LAST = ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_LAST_IN_SLICE
CALIBRATION = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION


def lines(numbers, *flags, **counters):
    readouts = [copy_of(FULL.acquisitions[n], **counters) for n in numbers]
    for readout in readouts:
        readout.clear_all_flags()
        for flag in flags:
            readout.set_flag(flag)
    return readouts


def scan_of(readouts, **counts):
    header = copy.deepcopy(FULL.header)
    for name, count in counts.items():
        setattr(header.encoding[0].encodingLimits, name, xsd.limitType(maximum=count - 1))
    return RawScan(header, readouts).with_noise(COVARIANCE / 100)


def test_the_end_of_a_calibration_scan_does_not_vouch_for_the_image():
    calibration = lines(range(12, 28), CALIBRATION)
    calibration[-1].set_flag(LAST)
    reply = replay(scan_of(calibration + lines(range(0, 22, 2))))
    assert not reply.images and "incomplete" in reply.errors[0]


def segments(count, counter):
    order = [(s, n) for s in range(count) for n in range(3)]
    return [a for s, n in order for a in lines(range(8 * s, 8 * s + 8), segment=s, **{counter: n})]


def test_every_phase_of_an_aborted_cine_is_named():
    reply = replay(scan_of(segments(3, "phase"), segment=5, phase=3))
    assert not reply.images and len(reply.errors) == 3


def test_repetitions_inside_segments_stay_whole():
    reply = replay(scan_of(segments(5, "repetition"), segment=5, repetition=3))
    plain = replay(scan_of([a for n in range(3) for a in lines(range(40), repetition=n)]))
    assert_same_maps(reply, plain, 0.01)


def test_flags_that_span_a_cine_do_not_fault_its_first_phase():
    readouts = lines(range(12, 28), CALIBRATION)
    readouts += [a for n in range(3) for a in lines(range(10, 40, 2), phase=n)]
    readouts[0].set_flag(FIRST)
    readouts[-1].set_flag(LAST)
    assert len(replay(scan_of(readouts, phase=3)).series(SNR)) == 3


@pytest.mark.parametrize("door", ["stream", "file"])
@pytest.mark.parametrize("flags", ["repetition", "interleaved", "first only"])
def test_partial_fourier_under_full_limits_is_whole_in_every_slice(flags, door, tmp_path):
    readouts = [a for n in range(3) for a in lines(range(31), slice=n)]
    if flags == "first only":
        for readout in readouts[::31]:
            readout.set_flag(FIRST)
    else:
        readouts.sort(key=lambda a: a.idx.kspace_encode_step_1 * (flags == "interleaved"))
        readouts[0].set_flag(ismrmrd.ACQ_FIRST_IN_REPETITION)
        readouts[-1].set_flag(ismrmrd.ACQ_LAST_IN_REPETITION)
    assert faults(scan_of(readouts, slice=3), door, tmp_path) == [False] * 3


@pytest.mark.parametrize("door", ["stream", "file"])
@pytest.mark.parametrize("short", [0, 1])
def test_a_frame_that_lacks_its_end_is_named_wherever_it_lies(short, door, tmp_path):
    readouts = [a for a in FULL.repeated(2).imaging if a.idx.repetition != short or line(a) < 31]
    found = faults(scan_of(readouts), door, tmp_path)
    assert found == [short == 0, short == 1]


def line(readout):
    return readout.idx.kspace_encode_step_1


def faults(scan, door, folder):
    """Whether each frame is refused. In a stream, the peer pauses after every readout."""
    path = folder / "raw"
    scan.write(path) if door == "file" else path.write_bytes(scan.stream())
    with open_scan(path) as source:
        imaging = [r for r in source.readouts if r is not None and not r.has(IS_NOISE)]
        index = source.contents and index_of(source.header, source.contents)
        paced = [item for r in imaging for item in (r, None)]
        frames = sorted(assemble(source.header, paced, index), key=lambda frame: frame.key)
    return [bool(frame.fault) for frame in frames]


@pytest.mark.parametrize("form", ["z outside", "z inside", "no z limit", "pieces"])
def test_early_last_flags_and_pauses_do_not_split_a_frame(form, tmp_path):
    if form == "pieces":
        scan = non_cartesian(radial(6, 60), (32, 32))
        cuts = [np.s_[n : n + 20] for n in (0, 20, 40)]
        scan.acquisitions = [
            copy_of(a, a.data[:, c], a.traj[c]) for a in scan.imaging for c in cuts
        ]
    else:
        scan = cartesian((6, 21, 8), (1, 2), 0)
        for acquired in scan.acquisitions:
            acquired.clear_all_flags()
            if line(acquired) == 20:
                acquired.set_flag(LAST)
    if form == "z inside":
        scan.acquisitions.sort(key=line)
    if form == "no z limit":
        scan.header.encoding[0].encodingLimits.kspace_encoding_step_2 = None
    assert faults(scan, "stream", tmp_path) == [False]


@pytest.mark.parametrize("door", ["stream", "file"])
@pytest.mark.parametrize("lost", [1, 9, 10])
def test_a_volume_that_breaks_off_in_its_last_partition_is_named(lost, door, tmp_path):
    scan = cartesian((6, 21, 8), (1, 2), 0)
    assert faults(RawScan(scan.header, scan.acquisitions[:-lost]), door, tmp_path) == [True]


@pytest.mark.parametrize("door", ["stream", "file"])
def test_a_shutter_with_partial_fourier_is_not_taken_for_a_break(door, tmp_path):
    z, y = np.indices((12, 24)) - np.array([6, 12])[:, None, None]
    mask = ((y / 12.5) ** 2 + (z / 6.5) ** 2 <= 1) & (y >= -4)
    scan = cartesian_scan(on_grid(coil_images((12, 24, 8))), mask, 0)
    scan.header.encoding[0].encodingLimits.kspace_encoding_step_1.minimum = 8
    for acquired in scan.acquisitions:
        acquired.clear_all_flags()
    scan.acquisitions[0].set_flag(FIRST)
    assert faults(scan, door, tmp_path) == [False]


def test_a_bad_sample_in_the_calibration_is_named_in_every_frame_that_it_touches():
    calibration = lines(range(12, 28), CALIBRATION)
    calibration[1].data[0, 0] = np.nan
    imaging = [a for n in range(2) for a in lines(range(0, 40, 2), repetition=n)]
    reply = replay(scan_of(calibration + imaging))
    assert "repetition 0: no image: calibration lines hold NaN" in reply.errors[0]
    assert [image.repetition for image in reply.series(SNR)] == [1]
    assert "calibration lines hold NaN" in reply.warnings


def test_a_frame_need_not_wait_for_a_calibration_scan_in_another_space():
    calibration = lines(range(12, 28), CALIBRATION)
    for readout in calibration:
        readout.encoding_space_ref = 1
    scan = cartesian(SHAPE, calibration=0).repeated(3, "slice")
    calibration[-1].set_flag(LAST)
    raw = RawScan(scan.header, calibration + scan.acquisitions).with_noise(COVARIANCE).stream()
    unread = bytearray(raw)

    def read(count):
        piece = bytes(unread[:count])
        del unread[:count]
        return piece

    stream = Stream(Source(read))
    pipeline = Pipeline(Scan(parse_header(stream.opening().header), stream.readouts()), Settings())
    assert next(iter(pipeline)).frame.key.slice == 0 and len(unread) > 50_000


def test_one_bad_sample_costs_one_interleaved_frame():
    readouts = [a for n in range(4) for a in lines(range(n % 2, 40, 2), repetition=n)]
    readouts[10].data[0, 0] = np.nan
    reply = replay(scan_of(readouts))
    assert [image.repetition for image in reply.series(SNR)] == [1, 2, 3]


def test_random_lines_are_pooled_until_they_surround_the_centre():
    random = np.random.default_rng(0)
    frames = [sorted({0, 39, *random.choice(40, 14, replace=False)}) for _ in range(16)]
    reply = replay(scan_of([a for n, f in enumerate(frames) for a in lines(f, repetition=n)]))
    assert (reply.stack(NOISE)[:, phantom(SHAPE) != 0] > 0).all()


@pytest.mark.parametrize("appears", [False, True])
def test_coil_maps_are_reused_until_signal_appears_outside_them(appears, monkeypatch):
    image = np.pad(phantom((40, 40)), [(0, 40), (0, 24)])
    later = image.copy()
    later[62:64, 50:52] = 0.3 * appears
    scans = [cartesian_scan(on_grid(x * loop_coils(COILS, image.shape))) for x in (image, later)]
    readouts = [copy_of(a, repetition=n) for n, scan in enumerate(scans) for a in scan.imaging]
    calibrations, calibrate = [], coil_fit.calibrate
    monkeypatch.setattr(coil_fit, "calibrate", lambda *a: calibrations.append(1) or calibrate(*a))
    reply = replay(RawScan(scans[0].header, readouts).with_noise(COVARIANCE / 25))
    assert len(calibrations) == 1 + appears and (reply.stack(SNR)[1, 62, 50] > 10) == appears


def test_repetitions_share_one_noise_map(monkeypatch):
    calls, estimate = [], maps_job.estimate_variance
    monkeypatch.setattr(maps_job, "estimate_variance", lambda *a: calls.append(1) or estimate(*a))
    scan = non_cartesian(radial(30, 80), (40, 40)).repeated(4).with_noise(COVARIANCE)
    assert len(replay(scan, {"noise_map.samples": 2}).series(NOISE)) == 4 and len(calls) == 1


def test_given_coil_maps_may_differ_by_slice():
    scan = cartesian(SHAPE).repeated(2, "slice").with_noise(COVARIANCE)
    maps = loop_coils(COILS, SHAPE)
    reply = replay(scan, coil_maps=np.stack([maps, 2 * maps], axis=1))
    first, second = reply.stack(IMAGE)
    assert error(2 * second, first) < 0.1 and not reply.warnings
    assert "serves every slice" in replay(scan, coil_maps=maps).warnings
