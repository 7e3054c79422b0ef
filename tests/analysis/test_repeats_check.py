"""The spread of repetitions against the claimed noise, on frames whose true noise is known."""

import dataclasses
import gc
import json
import shutil
import tracemalloc

import ismrmrd
import numpy as np
import pytest
from scipy.fft import fftfreq, fftn, ifftn

from pico_recon.analysis.repeats.check import RepeatCheck
from pico_recon.cli import main
from pico_recon.formats.mrd.saved import SavedFrame, SavedImage, read_frames
from pico_recon.formats.output import IMAGE, NOISE
from pico_recon.scan.readout import FrameKey
from pico_recon.simulate.kspace import spiral
from pico_recon.simulate.scans import acquisition
from support.cases import COVARIANCE, cartesian, non_cartesian
from support.dense import complex_noise

PLANE, VOLUME = (1, 72, 64), (16, 28, 24)
# Ellipsoids: centre (z, y, x) and radii as fractions of the view, and brightness.
PARTS = [
    ((0, 0, 0), (0.42, 0.42, 0.38), 1.0),
    ((0, 0.15, -0.1), (0.2, 0.1, 0.14), 0.6),
    ((0, -0.14, 0.12), (0.2, 0.13, 0.07), -0.5),
]


def scene(shape, shift=(0, 0, 0), turn=0.0):
    """Sharp edges seen through a limited k-space, so that they ring as in a real image."""
    fine = [size if size == 1 else 3 * size for size in shape]
    z, y, x = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in fine], indexing="ij", sparse=True)
    y, x = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
    image = sum(
        level * (sum(((p - c) / r) ** 2 for p, c, r in zip((z, y, x), *part, strict=True)) < 1)
        for *part, level in PARTS
    )
    kept = np.ix_(*[np.rint(fftfreq(size) * size).astype(int) for size in shape])
    ramp = sum(k * step / size for k, step, size in zip(kept, shift, shape, strict=True))
    return ifftn(fftn(image, norm="forward")[kept] * np.exp(-2j * np.pi * ramp), norm="forward")


def noise(seed, shape, band=(-0.5, 0.5)):
    """A deviation of 1 in each part, from the frequencies in `band` along y and x."""
    along_y, along_x = ((band[0] <= fftfreq(n)) & (fftfreq(n) < band[1]) for n in shape[1:])
    kept = along_y[:, None] & along_x
    return ifftn(complex_noise(seed, *shape) * kept, norm="ortho") * np.sqrt(2 / kept.mean())


def frame(repetition, pixels, claimed=1.0, number=None, others=(), meta=None, **counters):
    key = FrameKey(repetition, 0, 0, 0, 0, others=others)._replace(**counters)
    head = {"image_index": repetition + 1 if number is None else number, "measurement_uid": 0}
    images = {IMAGE: SavedImage(pixels, head, meta or {})}
    if claimed is not None:
        images[NOISE] = SavedImage(np.broadcast_to(claimed, pixels.shape), head, meta or {})
    return SavedFrame(key, images)


def figures_of(frames):
    check = RepeatCheck()
    for one in frames:
        check.add(one)
    return check.figures()


def ratio_of(images, claimed=1.0):
    (figures,) = figures_of(frame(n, image, claimed) for n, image in enumerate(images))
    return figures.measured_over_claimed


STILL = scene(PLANE)


def plain(seed, level=1.0):
    return np.abs(40 * STILL + level * noise(seed, PLANE))


@pytest.mark.parametrize("wrong", [0.02, 1 / 1.5, 1, 1.5, 50])
@pytest.mark.parametrize("snr", [4, 30, 3000])
def test_the_ratio_is_the_factor_by_which_the_claim_is_wrong(snr, wrong):
    """At an SNR of 4 the magnitude varies less than the noise, and the background far less."""
    uneven = 1e-6 * np.linspace(0.8, 1.2, PLANE[2])
    images = [np.abs(snr * STILL + noise(n, PLANE)) * uneven for n in range(24 if snr == 4 else 10)]
    assert ratio_of(images, uneven / wrong) == pytest.approx(wrong, rel=0.015)


@pytest.mark.parametrize("form", [np.abs, np.asarray], ids=["magnitude", "complex"])
@pytest.mark.parametrize("shape", [PLANE, VOLUME], ids=["2d", "3d"])
@pytest.mark.parametrize("change", ["drift", "half a voxel", "a voxel", "turn"])
def test_drift_and_motion_neither_add_to_the_spread_nor_take_from_it(change, shape, form):
    z = float(shape[0] > 1)
    y, x = np.linspace(-1, 1, shape[1])[:, None], np.linspace(-1, 1, shape[2])
    first = scene(shape)
    second = {
        "drift": lambda: first * (1.1 + 0.1 * np.sin(2 * x + y)) * np.exp(1j * (1 + 2 * x * y)),
        "half a voxel": lambda: scene(shape, (0.5 * z, 0.5, -0.5)),
        "a voxel": lambda: 0.97 * scene(shape, (0.3 * z, -1.1, 0.7)),
        "turn": lambda: scene(shape, (0, 0.2, 0), np.radians(0.5)),
    }[change]()
    images = [form(60 * (first, second)[n % 2] + noise(n, shape)) for n in range(4)]
    assert np.std(np.abs(images[1]) - np.abs(images[0])) > 1.3 * np.sqrt(2)
    (figures,) = figures_of(frame(n, image) for n, image in enumerate(images))
    if form is np.abs and "voxel" in change:  # sharp edges in a magnitude cannot be moved exactly
        assert figures.motion_may_add and figures.measured_over_claimed > 0.95
    else:
        assert figures.measured_over_claimed == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("shape", "snr"), [(PLANE, 25), (VOLUME, 12)], ids=["2d", "3d"])
@pytest.mark.parametrize("shift", [(0, 0.2, 0), (0, 0.5, -0.5), (0.3, -1.1, 0.7)])
def test_a_magnitude_that_moves_at_a_moderate_snr(shape, snr, shift):
    scenes = scene(shape), scene(shape, shift)
    images = [np.abs(snr * scenes[n % 2] + noise(n, shape)) for n in range(6)]
    (figures,) = figures_of(frame(n, image) for n, image in enumerate(images))
    assert figures.measured_over_claimed == pytest.approx(1, abs=0.04)
    moved = np.linalg.norm(np.array(shift)[np.array(shape) > 1])
    assert figures.largest_shift == pytest.approx(moved, abs=0.1)
    assert not (figures.motion_may_add and moved < 0.3)


@pytest.mark.parametrize("shape", [PLANE, VOLUME], ids=["2d", "3d"])
def test_a_turn_that_adds_to_the_spread_is_motion_and_a_wrong_claim_is_not(shape):
    still, turned = scene(shape), scene(shape, turn=np.radians(2))
    for second, claimed, moved in ((turned, 1.0, True), (still, 0.5, False)):
        images = [np.abs(200 * s + noise(n, shape)) for n, s in enumerate((still, second))]
        (figures,) = figures_of(frame(n, image, claimed) for n, image in enumerate(images))
        assert figures.measured_over_claimed > 1.25 and figures.motion_may_add == moved


def test_an_object_that_leaves_the_view_may_move():
    scenes = scene(PLANE), scene(PLANE, (0, 0.5, 0.3))
    images = [(60 * scenes[n % 2] + noise(n, PLANE))[:, :36] for n in range(6)]
    assert ratio_of(images) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("band", [(-0.5, 0.5), (-0.15, 0.5), (-0.25, 0.25), (-0.125, 0.125)])
def test_correlated_noise_gives_no_bias_and_a_true_standard_error(band):
    """Full sampling, partial Fourier, and twofold and fourfold zero filling."""
    pairs = [
        figures_of(frame(n, np.abs(40 * STILL + noise(2 * seed + n, PLANE, band))) for n in (0, 1))
        for seed in range(36)
    ]
    ratios = np.array([figures.measured_over_claimed for (figures,) in pairs])
    stated = np.mean([figures.standard_error for (figures,) in pairs])
    assert ratios.mean() == pytest.approx(1, abs=0.5 * stated)
    assert ratios.std() == pytest.approx(stated, rel=0.3)


def test_interleaved_slices_and_echoes_are_kept_apart_and_each_frame_has_its_own_map():
    def frames():
        for repetition, contrast, place in np.ndindex(5, 2, 2):
            level, seed = 1 + repetition % 3, 4 * repetition + 2 * contrast + place
            pixels = np.roll(plain(seed, level), 9 * place + 20 * contrast, axis=1)
            claimed = None if (repetition, place) == (2, 1) else level / (1 + contrast)
            yield frame(repetition, pixels, claimed, slice=place, contrast=contrast)

    figures = figures_of(frames())
    assert [(f.name, f.repetitions, f.measured_over_claimed) for f in figures] == [
        ("slice 0", 5, pytest.approx(1, rel=0.03)),
        ("slice 1", 4, pytest.approx(1, rel=0.03)),
        ("slice 0, contrast 1", 5, pytest.approx(2, rel=0.03)),
        ("slice 1, contrast 1", 4, pytest.approx(2, rel=0.03)),
    ]
    json.dumps([dataclasses.asdict(f) for f in figures], allow_nan=False)


def test_runs_and_encoding_spaces_with_the_same_counters_are_not_compared():
    runs = [frame(n, plain(seed)) for seed, n in enumerate([0, 0, 1, 2, 0, 1])]
    assert [f.repetitions for f in figures_of(runs)] == [3, 2]
    spaces = [frame(n // 2, plain(n, 1 + n % 2), number=n + 1) for n in range(4)]
    assert [round(f.measured_over_claimed, 1) for f in figures_of(spaces)] == [1, 2]


def test_averages_that_are_frames_repeat_one_another_and_segments_do_not():
    for name, sets in (("average", 1), ("segment", 0)):
        frames = [frame(0, plain(n), number=n + 1, others=((name, n),)) for n in range(3)]
        assert len(figures_of(frames)) == sets


def test_one_spoiled_frame_shows_in_the_worst_pair_only():
    (figures,) = figures_of(frame(n, plain(n, 5 if n == 4 else 1)) for n in range(20))
    assert figures.measured_over_claimed == pytest.approx(1, abs=0.02)
    assert figures.highest == pytest.approx(np.sqrt(13), rel=0.05)


def test_there_is_no_figure_without_two_bright_frames_that_have_maps():
    assert not figures_of([frame(0, plain(0))])
    assert not figures_of(frame(n, plain(n), None) for n in range(2))
    assert not figures_of(frame(n, plain(n), 0.0) for n in range(2))
    assert not figures_of(frame(n, plain(n) * np.nan) for n in range(2))
    assert not figures_of(frame(n, np.zeros(PLANE)) for n in range(2))
    assert not figures_of(frame(n, np.abs(noise(n, PLANE)), 0.1) for n in range(2))
    assert not figures_of(frame(n, plain(n)[:, 30:36, 30:36]) for n in range(2))


def test_copies_of_one_frame_have_no_spread():
    assert ratio_of([plain(0)] * 2) == 0


@pytest.mark.parametrize(("snr", "known"), [(22, True), (60, False), (22, False)])
def test_the_root_sum_of_squares_of_many_channels_varies_less_than_its_noise(snr, known):
    meta = {"PICO_Method": ["rss"], "PICO_ChannelNoise": ["1"] * 32 * known}
    coils = snr * STILL / np.sqrt(32)
    images = [np.linalg.norm(coils + noise(n, (32, *PLANE[1:])), axis=0)[None] for n in range(10)]
    figures = figures_of(frame(n, image, meta=meta) for n, image in enumerate(images))
    assert figures or (snr, known) == (22, False)
    assert all(f.measured_over_claimed == pytest.approx(1, abs=0.025) for f in figures)


def test_memory_does_not_grow_with_the_repetitions():
    check, held = RepeatCheck(), []
    images = [plain(n)[:, 20:52, 16:48] for n in range(7)]
    tracemalloc.start()
    for n in range(30):
        check.add(frame(n, images[n % 7].copy()))
        if n in (9, 29):
            gc.collect()  # it also empties Python's free lists, which would count as held
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 5 * images[0].nbytes
    assert check.figures()[0].repetitions == 30


def through_recon(raw, folder, *settings):
    """The ratio, and where the noise level came from."""
    options = [f"--set={setting}" for setting in settings]
    assert main(["recon", str(raw), "-o", str(folder / "out.h5"), "--overwrite", *options]) == 0
    frames = list(read_frames(folder / "out.h5"))
    (figures,) = figures_of(frames)
    return figures.measured_over_claimed, frames[0].images[NOISE].attribute("PICO_NoiseSource")


def with_quiet_noise_scan(scan, folder):
    scan = scan.repeated(4).with_noise(COVARIANCE)
    for readout in scan.acquisitions:
        if readout.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
            readout.data[:] /= 1.5
    (folder / "raw.mrd").write_bytes(scan.stream())
    return folder / "raw.mrd"


@pytest.mark.parametrize(
    ("settings", "expected", "source"),
    [
        (["input.check_noise=false"], 1.5, "scan"),
        (["input.check_noise=false", "output.complex=true"], 1.5, "scan"),
        (["input.check_noise=false", "output.format=scanner"], 1.5, "scan"),
        ([], 1, "estimated"),  # the pipeline has corrected the noise scan, so the maps are right
    ],
)
def test_a_noise_scan_that_is_wrong_by_a_half(tmp_path, settings, expected, source):
    raw = with_quiet_noise_scan(cartesian((48, 44), oversampling=2), tmp_path)
    assert through_recon(raw, tmp_path, *settings) == (pytest.approx(expected, rel=0.05), source)


def test_a_wrong_noise_scan_of_a_spiral_is_kept_and_shows(tmp_path):
    raw = with_quiet_noise_scan(non_cartesian(spiral(40, 8, 300)[::2], (40, 40)), tmp_path)
    result = through_recon(raw, tmp_path, "noise_map.samples=4")
    assert result == (pytest.approx(1.5, rel=0.05), "scan")


def test_two_real_repetitions(shared, tmp_path):
    raw = shutil.copyfile(shared / "siemens/two_repetitions.h5", tmp_path / "raw.h5")
    assert through_recon(raw, tmp_path) == (pytest.approx(1, abs=0.1), "estimated")

    # It has no noise scan. One is made from the difference of its two repetitions, 1.5 too low.
    with ismrmrd.File(str(raw), "r+") as file:
        readouts = list(file["dataset"].acquisitions)
        first, second = ([a for a in readouts if a.idx.repetition == n] for n in (0, 1))
        quiet = [
            acquisition((a.data - b.data) / 1.5 / 2**0.5)
            for a, b in zip(first[:32], second, strict=False)
        ]
        for readout in quiet:
            readout.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
            readout.sample_time_us = first[0].sample_time_us
        file["dataset"].acquisitions = quiet + readouts
    # In one channel the pipeline cannot rule out faint signal, so it keeps the noise scan.
    for check in ("true", "false"):
        result = through_recon(raw, tmp_path, f"input.check_noise={check}")
        assert result == (pytest.approx(1.5, rel=0.1), "scan")
