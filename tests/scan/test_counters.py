"""Frames that other counters tell apart, and the calibration that frames give each other."""

import copy
import io
import json

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd

from pico_recon.cli import main
from pico_recon.formats.mrd.header import parse_header
from pico_recon.formats.mrd.messages import Source
from pico_recon.formats.mrd.wire import Stream
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Pipeline
from pico_recon.scan.assembly.frames import assemble
from pico_recon.scan.readout import NOISE as IS_NOISE
from pico_recon.scan.scan import Scan
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of, trajectory_scan
from support.cases import COILS, cartesian, coil_images, non_cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, read_file, replay
from support.siemens import as_siemens

SHAPE = (40, 36)
FULL = cartesian(SHAPE, (1, 1), 0)
MAPS = loop_coils(COILS, SHAPE)
WHITE = np.eye(COILS) * 1e-6
TRUTH = np.linalg.norm(coil_images(SHAPE), axis=0)
GAINS = (1, 0.5, 0.25)
CALIBRATION = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION


def counted(readout, counter, value, gain=1):
    readout = copy_of(readout, gain * readout.data)
    readout.clear_all_flags()
    if counter.startswith("user_"):
        readout.idx.user[int(counter[5:])] = value
    else:
        setattr(readout.idx, counter, value)
    return readout


def three_images(counter, scan=FULL, gains=GAINS):
    readouts = [counted(a, counter, n, gain) for a in scan.imaging for n, gain in enumerate(gains)]
    return RawScan(copy.deepcopy(scan.header), readouts).with_noise(WHITE)


def image_error(image, truth=TRUTH):
    return error(image * np.sum(image * truth) / np.sum(image**2), truth)


def assert_three_images(reply):
    images = reply.stack(IMAGE)
    assert len(images) == len({image.image_index for image in reply.series(IMAGE)}) == 3
    for image, gain in zip(images, GAINS, strict=True):
        assert error(image, gain * images[0]) < 0.03


@pytest.mark.parametrize("counter", ["segment", "average", "user_0", "user_7", "set"])
def test_the_diffusion_dimension_tells_frames_apart(counter, tmp_path):
    scan = three_images(counter)
    setattr(scan.header.encoding[0].encodingLimits, counter, xsd.limitType(maximum=2))
    scan.header.sequenceParameters = xsd.sequenceParametersType(
        diffusionDimension=xsd.diffusionDimensionType(counter)
    )
    raw, out = str(scan.write(tmp_path / "raw.h5")), str(tmp_path / "out.h5")
    assert main(["recon", raw, "-o", out]) == 0
    for reply in (replay(scan), read_file(out)):
        assert_three_images(reply)
        assert not reply.warnings
    if counter == "segment":
        assert main(["recon", raw, "-o", str(tmp_path / "out.nii")]) == 0
        assert nibabel.load(tmp_path / "out_snr.nii").shape == (36, 40, 1, 3)
        assert main(["report", out, "--json", str(tmp_path / "report.json")]) == 0
        frames = json.loads((tmp_path / "report.json").read_text())["frames"]
        assert [frame["counters"]["segment"] for frame in frames] == [0, 1, 2]


@pytest.mark.parametrize("counter", ["segment", "average", "user_2"])
@pytest.mark.parametrize("kind", ["cartesian", "radial"])
def test_repeats_that_differ_name_their_counter_and_the_setting_splits_them(counter, kind):
    base = FULL if kind == "cartesian" else non_cartesian(radial(30, 64), SHAPE)
    settings = {"noise_map.samples": 1}
    reply = replay(three_images(counter, base), settings, MAPS)
    assert len(reply.series(IMAGE)) == 1 and f"input.frame_counter={counter}" in reply.warnings
    split = replay(three_images(counter, base), {**settings, "input.frame_counter": counter}, MAPS)
    assert_three_images(split)
    assert not replay(three_images(counter, base, (1, 1, 1)), settings, MAPS).warnings


def test_a_free_loop_of_siemens_tells_frames_apart_only_if_it_repeats_the_lines():
    assert_three_images(replay(as_siemens(three_images("user_4"))))
    assert "user_5" in replay(as_siemens(three_images("user_5"))).warnings
    shots = [counted(a, "user_0", n % 4) for n, a in enumerate(FULL.imaging)]
    reply = replay(as_siemens(RawScan(FULL.header, shots).with_noise(WHITE)))
    assert len(reply.series(IMAGE)) == 1 and not reply.warnings


@pytest.mark.parametrize(
    ("vendor", "segments", "announced", "kind"),
    [
        ("SIEMENS", 4, 5, "cartesian"),
        ("SIEMENS", 1, 2, "cartesian"),
        (None, 1, 2, "cartesian"),
        (None, 4, 8, "cartesian"),
        (None, 4, 5, "radial"),
    ],
)
def test_a_whole_frame_does_not_wait_for_a_further_segment(
    vendor, segments, announced, kind, tmp_path
):
    scan = as_siemens(FULL if kind == "cartesian" else non_cartesian(radial(40, 64), SHAPE), vendor)
    for number, readout in enumerate(scan.acquisitions):
        readout.idx.segment = number * segments // 40
    scan.header.encoding[0].encodingLimits.segment = xsd.limitType(maximum=announced - 1)
    (tmp_path / "raw").write_bytes(scan.repeated(2, "slice").stream())
    with open_scan(tmp_path / "raw") as source:
        readouts = iter([r for r in source.readouts if not r.has(IS_NOISE)])
        first = next(assemble(source.header, readouts))
    assert len(first.readouts) == 40 and not first.fault and len(list(readouts)) == 39


def frames_of(lines, counter):
    readouts = [counted(FULL.imaging[y], counter, n) for n, ys in enumerate(lines) for y in ys]
    return RawScan(copy.deepcopy(FULL.header), readouts)


@pytest.mark.parametrize("counter", ["set", "contrast", "phase"])
def test_frames_calibrate_each_other_along_the_interleaving_dimension(counter):
    scan = frames_of([range(0, 40, 2), range(1, 40, 2)], counter).with_noise(WHITE)
    stated = f"<interleavingDimension>{counter}</interleavingDimension></parallelImaging>"
    xml = scan.xml.replace(b"</parallelImaging>", stated.encode())
    raw = b"\3\0" + len(xml).to_bytes(4, "little") + xml + scan.stream()[6 + len(scan.xml) :]
    assert [image_error(image) < 0.03 for image in replay(raw).stack(IMAGE)] == [True, True]


@pytest.mark.parametrize("short", [0, 2])
@pytest.mark.parametrize("flagged", [False, True])
@pytest.mark.parametrize("lost", [(20, 21, 22), (18, 19, 20)])
def test_a_short_beat_takes_the_coil_maps_of_a_whole_one(short, flagged, lost):
    lines = [[y for y in range(40) if n != short or y not in lost] for n in range(3)]
    scan = frames_of(lines, "phase")
    for readout in scan.acquisitions if flagged else ():
        if 8 <= readout.idx.kspace_encode_step_1 < 32:
            readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    reply = replay(scan.with_noise(WHITE))
    assert [image.phase for image in reply.series(IMAGE)] == [0, 1, 2]
    assert (reply.stack(NOISE)[:, TRUTH > 0] > 0).all()
    true_maps = MAPS / np.linalg.norm(MAPS, axis=0) * (reply.stack(NOISE)[1] > 0)
    ideal = replay(scan.with_noise(WHITE), coil_maps=true_maps)
    assert image_error(reply.stack(IMAGE)[short], ideal.stack(IMAGE)[short]) < 0.03
    assert f"lines {lost[0]}–{lost[-1]} are missing" in str(
        reply.meta(IMAGE, short)["PICO_Warning"]
    )
    assert "motion" not in reply.warnings and "PICO_Warning" not in reply.meta(IMAGE, 1)


def test_random_lines_that_leave_the_centre_empty_are_named_if_the_image_is_poor():
    outer = [y for y in range(40) if abs(y - 20) > 4 and y % 5]
    lines = [range(40), [*outer, 15], [*outer, 16, 17, 19, 21, 22, 24]]
    reply = replay(frames_of(lines, "repetition").with_noise(WHITE))
    poor = [image_error(image) > 0.1 for image in reply.stack(IMAGE)]
    warned = ["has a gap" in str(reply.meta(IMAGE, n).get("PICO_Warning")) for n in range(3)]
    assert poor == warned == [False, True, False]


def with_reference(seen, vendor=None, position=(0, 0, 0), axes=((1, 0, 0), (0, 1, 0), (0, 0, 1))):
    """R = 2, after a calibration scan of 48² that shows `seen` of the padded coil images."""
    reference = cartesian_scan(on_grid(seen(np.pad(coil_images(SHAPE), [(0, 0), (4, 4), (6, 6)]))))
    for readout in reference.acquisitions:
        readout.encoding_space_ref = 1
        readout.set_flag(CALIBRATION)
        readout.position[:] = position
        readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = axes
    scan = as_siemens(cartesian(SHAPE, calibration=0), vendor)
    scan.header.encoding.append(reference.header.encoding[0])
    return replay(RawScan(scan.header, reference.imaging[12:36] + scan.imaging).with_noise(WHITE))


def mirrored(images, axis):
    return np.roll(np.flip(images, axis), 1, axis)


@pytest.mark.parametrize(
    ("seen", "placement"),
    [
        (lambda x: np.roll(x, (3, -5), (1, 2)), {"position": (10, -6, 0)}),
        (lambda x: np.roll(x, (-3, 5), (1, 2)), {"position": (10, -6, 0), "vendor": "SIEMENS"}),
        (lambda x: mirrored(x, 1), {"axes": ((1, 0, 0), (0, -1, 0), (0, 0, -1))}),
        (
            lambda x: mirrored(np.roll(x, -4, 2).swapaxes(1, 2), 1),
            {"axes": ((0, 1, 0), (-1, 0, 0), (0, 0, 1)), "position": (8, 0, 0)},
        ),
    ],
    ids=["shifted", "shifted on Siemens", "mirrored", "turned and shifted"],
)
def test_the_geometry_of_a_calibration_scan_is_followed(seen, placement):
    reply = with_reference(seen, **placement)
    assert image_error(reply[IMAGE]) < 0.03 and not reply.warnings


@pytest.mark.parametrize(
    ("placement", "cause"),
    [
        ({"position": (0, 0, 12)}, "lies 12 mm from"),
        ({"axes": ((0.866, 0.5, 0), (-0.5, 0.866, 0), (0, 0, 1))}, "turned by 30°"),
        ({"axes": ((1, 0, 0), (0, 0, 1), (0, -1, 0))}, "turned by 90°"),
    ],
)
def test_a_calibration_scan_that_cannot_be_followed_is_named(placement, cause):
    assert cause in with_reference(lambda x: x, **placement).warnings


@pytest.mark.parametrize(
    ("lines", "samples", "oversampled"),
    [(22, 40, True), (20, 36, True), (16, 28, True), (20, 36, False), (22, 20, False)],
)
def test_a_coarse_scan_under_the_header_of_its_image_keeps_its_width(lines, samples, oversampled):
    kspace = on_grid(coil_images(SHAPE), (40, 72 if oversampled else 36))
    rows, columns = (
        np.s_[n // 2 - kept // 2 : n // 2 + kept // 2]
        for n, kept in zip(kspace.shape[1:], (lines, samples), strict=True)
    )
    scan = cartesian_scan(kspace[:, rows, columns], None, 0, SHAPE)
    wide = cartesian(SHAPE, oversampling=2).header.encoding[0].encodedSpace
    scan.header.encoding[0].encodedSpace = wide
    acquired = np.zeros_like(kspace)
    acquired[:, rows, columns] = kspace[:, rows, columns]
    blurred = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(acquired), axis=0))
    blurred = blurred[:, 18:54] if oversampled else blurred
    image, bright = replay(scan.with_noise(WHITE))[IMAGE], blurred > 0.2 * blurred.max()
    assert image_error(image[bright], blurred[bright]) < 0.03


@pytest.mark.parametrize("scale", [1, 16])
def test_radial_phase_encoding_takes_kx_from_the_samples(scale):
    shape, plane = (16, 16, 12), radial(14, 16).reshape(-1, 2)
    k = np.zeros((len(plane), 12, 3), np.float32)
    k[..., 0], k[..., 1:] = np.arange(-6, 6) / 12, plane[:, None]
    data, settings = along(k, coil_images(shape)), {"noise_map.samples": 1}
    maps = loop_coils(COILS, shape)
    stated, left_out = (
        replay(trajectory_scan(data, path, shape).with_noise(WHITE), settings, maps)
        for path in (k, k * [0, scale, scale])
    )
    assert error(left_out[IMAGE], stated[IMAGE]) < 1e-3 and not left_out.warnings
    assert image_error(left_out[IMAGE], np.abs(phantom(shape))) < 0.3


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("faint_vial", [0.01]),
        ("short_beat", [0.03, 0.03, 0.16]),
        ("diffusion_segments", [0.03] * 3),
        ("interleaved_sets", [0.08] * 2),
        ("coarse_scan", [0.15]),
        ("moved_reference", [0.08]),
        ("half_echo", [0.1]),
        ("low_snr", [0.6]),
    ],
)
def test_the_shared_faults(shared, tmp_path, name, errors):
    assert main(["recon", str(shared / f"faults/{name}.h5"), "-o", str(tmp_path / "out.h5")]) == 0
    images = read_file(tmp_path / "out.h5").stack(IMAGE)
    truths = np.broadcast_to(np.load(shared / "faults/truth.npz")[name], images.shape)
    for image, truth, limit in zip(images, truths, errors, strict=True):
        assert (image[truth > 0] > 0).all()
        # Zero filling and noise leave signal outside these two objects, whatever the coil maps.
        judged = truth > 0 if name in ("half_echo", "low_snr") else truth >= 0
        assert image_error(image[judged], truth[judged]) < limit


@pytest.mark.parametrize(("lines", "acceleration"), [(6, 2), (6, 3), (8, 4)])
def test_a_small_block_of_calibration_lines_serves_at_once(lines, acceleration):
    scan = cartesian(SHAPE, (1, acceleration), lines).repeated(2, "slice").with_noise(WHITE)
    stream = io.BytesIO(scan.stream())
    source = Stream(Source(stream.read))
    pipeline = Pipeline(Scan(parse_header(source.opening().header), source.readouts()), Settings())
    assert image_error(next(iter(pipeline)).pixels[0]) < 0.2 and stream.read()


def test_radial_segments_that_repeat_the_line_counter_stay_one_frame():
    scan = as_siemens(non_cartesian(radial(40, 64), SHAPE))
    for number, readout in enumerate(scan.acquisitions):
        readout.idx.segment, readout.idx.kspace_encode_step_1 = divmod(number, 20)
    scan.acquisitions[19].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    limits = scan.header.encoding[0].encodingLimits
    limits.segment, limits.kspace_encoding_step_1 = (xsd.limitType(maximum=n) for n in (1, 19))
    scan = scan.repeated(2, "slice")
    scan.acquisitions.sort(key=lambda a: a.idx.segment)
    assert len(replay(scan.with_noise(WHITE), {"noise_map.samples": 1}, MAPS).series(IMAGE)) == 2


def test_a_calibration_scan_is_followed_beyond_the_width_of_the_image():
    reply = with_reference(lambda x: np.roll(x, -8, 2), position=(16, 0, 0))
    assert image_error(reply[IMAGE]) < 0.03


def test_lines_are_not_called_missing_from_a_lattice():
    first = [*range(0, 40, 2), *range(13, 28, 2)]
    assert not replay(frames_of([first, range(0, 40, 2)], "repetition").with_noise(WHITE)).warnings
