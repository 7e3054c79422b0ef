"""Pulseq scans whose sequence says all, and whose protocol and counters say nothing."""

import numpy as np
import pytest

import pico_recon
from pico_recon.formats.pulseq.sampling import first_sampling
from pico_recon.formats.pulseq.sequence import read_sequence
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Pipeline
from pico_recon.settings import Settings
from support.dense import scaled_error
from support.pulseq import (
    DWELL,
    FOV,
    LINES,
    N,
    Writer,
    dat_of,
    gradient_echo,
    radial,
    scanned,
    spiral,
    truth,
)
from support.replay import IMAGE, reply_of
from support.siemens import voxel_positions

RSS = {"recon.method": "rss"}


def frames_of(writer, folder, **options):
    return list(pico_recon.read(scanned(writer, folder, **options), settings=RSS))


def image_of(frame):
    """By a plain inverse DFT, which shares nothing with the product's methods."""
    axes = tuple(range(1, frame.kspace.ndim))
    coils = np.fft.fftshift(np.fft.ifftn(frame.kspace, axes=axes), axes)
    return np.linalg.norm(coils, axis=0)


def header_of(writer, folder, **options):
    with open_scan(scanned(writer, folder, **options)) as scan:
        return scan.header


def spin_echoes(lines_in_a_shot=4):
    writer = Writer()
    for shot in np.reshape(LINES, (lines_in_a_shot, -1)).T:
        writer.excite()
        for y in shot:
            writer.go_to((3, 0, 0))
            writer.refocus()
            writer.line(y)
    return writer


def epi(navigators=0, on_ramps=False, writer=None):
    writer = writer or Writer()
    writer.excite()
    for number, y in enumerate([0] * navigators + list(LINES)):
        if on_ramps:
            writer.line_on_ramps(y, (-1) ** number)
        else:
            writer.line(y, sign=(-1) ** number, first=0.5 - N / 2)
    return writer


def after_noise():
    writer = Writer()
    writer.listen(2048)
    return writer


def epi_on_the_usual_grid():
    writer = Writer()
    writer.excite()
    for y in LINES:
        writer.read(*[(-N / 2, y), (N / 2 - 1, y)][:: (-1) ** (y % 2)])
    return writer


def along_y():
    writer = after_noise()
    for x in LINES:
        writer.excite()
        writer.read((x, -N / 2), (x, N / 2 - 1))
    return writer


def spoiled_without_the_receiver():
    writer = Writer()
    for number, y in enumerate(LINES):
        writer.excite(phase=np.radians(117 * number * (number + 1) / 2 % 360))
        writer.line(y)
    return writer


@pytest.mark.parametrize("version", ["1.4", "1.5"])
def test_the_record_has_the_trajectory_and_times_of_pypulseq(version, tmp_path):
    writer = spin_echoes()
    sequence = read_sequence(writer.write(tmp_path / "a.seq", version))
    k, _, excitations, _, times = writer.seq.calculate_kspace()
    np.testing.assert_allclose(np.concatenate([a.k for a in sequence.adcs]), k.T, atol=0.01)
    ours = np.concatenate([adc.times + adc.shot.time for adc in sequence.adcs])
    np.testing.assert_allclose(ours, times, atol=1e-6)
    assert sequence.hash == writer.hash
    assert sequence.duration == pytest.approx(writer.seq.duration()[0])
    assert len({adc.shot for adc in sequence.adcs}) == len(excitations)


ON_A_GRID = {
    "centric": lambda: gradient_echo(sorted(LINES, key=abs)),
    "descending, to the other edge": lambda: gradient_echo(range(N // 2, -N // 2, -1)),
    "between the places of the grid": lambda: gradient_echo(np.add(LINES, 0.5), first=0.5 - N / 2),
    "oversampled": lambda: gradient_echo(samples=2 * N, step=0.5),
    "read backwards": lambda: gradient_echo(echoes=[-1]),
    "segments of spin echoes": spin_echoes,
    "spoiled without the receiver": spoiled_without_the_receiver,
    "EPI": epi,
    "EPI on the usual grid": epi_on_the_usual_grid,
    "EPI with navigators": lambda: epi(3),
    "EPI on ramps": lambda: epi(3, on_ramps=True),
}


@pytest.mark.parametrize("kind", ON_A_GRID)
def test_lines_make_one_cartesian_frame(kind, tmp_path):
    (frame,) = frames_of(ON_A_GRID[kind](), tmp_path)
    with open_scan(tmp_path / "scan.dat") as scan:
        assert scan.header.encodings[0].is_epi == kind.startswith("EPI")
    assert frame.mask.shape == (N, N) and frame.mask.mean() > 0.9
    assert scaled_error(image_of(frame), truth()) < 0.02


def test_the_noise_map_of_ramp_sampled_epi_is_the_spread_of_its_repetitions(tmp_path):
    writer = epi(3, on_ramps=True, writer=after_noise())
    writer.write(tmp_path / "a.seq")
    quiet = writer.readouts(sigma=0)[1:]
    scans = [writer.readouts(sigma=1e-3, seed=seed) for seed in range(4)]
    # The navigators stay free of noise, since the maps take the ghost's correction as given.
    readouts = [one for scan in scans for one in (scan[0], *quiet[:3], *scan[4:])]
    frames = pico_recon.read(dat_of(tmp_path / "a.dat", readouts, writer.hash), settings=RSS)
    results = [pico_recon.reconstruct(frame) for frame in frames]
    images, bright = np.abs([result.image for result in results]), results[0].snr > 10
    ratio = np.sqrt(np.mean((images.var(axis=0, ddof=1) / results[0].noise ** 2)[bright]))
    assert ratio == pytest.approx(1, abs=0.1)


def test_a_spiral_gives_the_object(tmp_path):
    (frame,) = pico_recon.read(scanned(spiral(), tmp_path))
    assert scaled_error(np.abs(pico_recon.reconstruct(frame).image), truth()) < 0.05


def test_partial_fourier_and_undersampling_leave_their_mask(tmp_path):
    lines = [-3, -1, 0, 1, 3, 5, 7]
    (frame,) = frames_of(gradient_echo(lines, first=-5, samples=13), tmp_path)
    expected = np.zeros((N, N), bool)
    expected[np.add(lines, N // 2), 3:] = True
    np.testing.assert_array_equal(frame.mask, expected)


def test_phase_oversampling_is_cropped(tmp_path):
    (frame,) = frames_of(gradient_echo(np.arange(-10, 10) * 0.8), tmp_path)
    assert frame.shape == (20, N)
    assert scaled_error(image_of(frame)[2:-2], truth()) < 0.01
    assert pico_recon.reconstruct(frame).image.shape == (N, N)


def test_a_volume(tmp_path):
    writer = Writer(depth=4)
    for z in range(-2, 2):
        gradient_echo(writer=writer, z=z)
    (frame,) = frames_of(writer, tmp_path)
    assert scaled_error(image_of(frame), truth(4)) < 0.01


def test_bipolar_echoes_agree_in_phase_and_their_times_give_the_decay(tmp_path):
    frames = frames_of(gradient_echo(echoes=[1, -1, 1]), tmp_path, t2=0.02)
    assert [frame.counters["contrast"] for frame in frames] == [0, 1, 2]
    with open_scan(tmp_path / "scan.dat") as scan:
        times = np.array(scan.header.echo_times)
    centres = np.array([frame.kspace[0, N // 2, N // 2] for frame in frames])
    np.testing.assert_allclose(centres / centres[0], np.exp((times[0] - times) / 20), atol=1e-3)


def test_slices_averages_and_repetitions_are_found_without_labels(tmp_path):
    writer = Writer()
    for y in [*LINES, *LINES]:
        for offset in (0.02, 0.02, -0.01, -0.01):
            writer.excite(offset)
            writer.line(y)
    with open_scan(scanned(writer, tmp_path)) as scan:
        limits = scan.header.encodings[0].limits
        images = reply_of(Pipeline(scan, Settings().updated(RSS))).series(IMAGE)
    assert limits["average"].last == 1
    found = {(one.repetition, one.slice, round(one.position[2])) for one in images}
    assert found == {(0, 0, 10), (0, 1, -20), (1, 0, 10), (1, 1, -20)}


def test_labels_say_what_the_repeats_are(tmp_path):
    writer = Writer()
    for average in range(2):
        writer.label(AVG=average, SET=3)
        gradient_echo(writer=writer)
    (frame,) = frames_of(writer, tmp_path)
    assert frame.counters["set"] == 3


@pytest.mark.parametrize("reference", ["embedded", "separate", "a gradient echo before EPI"])
def test_labelled_calibration_lines_unfold_the_image(reference, tmp_path):
    writer = after_noise()
    if reference == "embedded":
        for y in [y for y in LINES if y % 2 == 0 or abs(y) < 6]:
            writer.label(REF=int(abs(y) < 6), IMA=int(y % 2 == 0))
            gradient_echo([y], writer=writer)
    else:
        writer.label(REF=1)
        gradient_echo(writer=writer).label(REF=0)
    if reference == "separate":
        gradient_echo(LINES[::2], writer=writer)
    elif reference != "embedded":
        writer.excite()
        for number, y in enumerate([0, 0, 0, *LINES[::2]]):
            writer.line_on_ramps(y, (-1) ** number)
    settings = {"recon.use_calibration_lines": False, "recon.lambda": 1e-4, "coils.crop": 0}
    (frame,) = pico_recon.read(scanned(writer, tmp_path), settings=settings)
    result = pico_recon.reconstruct(frame)
    assert result.acceleration == pytest.approx(2)
    assert scaled_error(np.abs(result.image), truth()) < 0.1


def test_inversion_times_tell_contrasts_apart(tmp_path):
    writer = Writer()
    for wait in (0.4, 0.1):
        for y in LINES:
            writer.refocus("inversion")
            writer.wait(wait)
            gradient_echo([y], writer=writer)
    header = header_of(writer, tmp_path, version="1.4")
    assert header.inversion_times == pytest.approx([100, 400], abs=0.5)


@pytest.mark.parametrize("noise", ["before any pulse", "labelled", "flagged by the scanner"])
def test_noise_is_told_apart_and_scaled_by_the_dwell_times_of_the_sequence(noise, tmp_path):
    writer = Writer()
    writer.label(NOISE=int(noise != "before any pulse"))
    for _ in range(7):
        writer.listen(512, DWELL / 4)
    writer.label(NOISE=0)
    gradient_echo(writer=writer).listen()  # and a navigator without a gradient
    writer.write(tmp_path / "a.seq")
    flags = dict.fromkeys(range(7), ("NOISEADJSCAN",)) if "flagged" in noise else None
    path = dat_of(tmp_path / "a.dat", writer.readouts(sigma=0.01), writer.hash, flags)
    (frame,) = pico_recon.read(path, settings={"input.check_noise": False})
    np.testing.assert_allclose(np.diag(frame.noise_covariance).real, 2e-4, rtol=0.08)
    assert frame.mask.all()


def test_spokes_are_a_trajectory_and_their_echoes_are_frames(tmp_path):
    writer = radial(echoes=2)
    frames = list(pico_recon.read(scanned(writer, tmp_path), settings={"noise_map.samples": 2}))
    assert [frame.trajectory.shape for frame in frames] == [(26, 2 * N, 2)] * 2
    assert scaled_error(np.abs(pico_recon.reconstruct(frames[1]).image), truth()) < 0.06


def test_a_stack_of_stars(tmp_path):
    writer = Writer(depth=2)
    for angle in np.arange(4) * np.pi / 4:
        for z in (-1, 0):
            writer.excite()
            x, y = N / 2 * np.cos(angle), N / 2 * np.sin(angle)
            writer.read((-x, -y, z), (x, y, z), N + 1)
    (frame,) = frames_of(writer, tmp_path)
    assert frame.shape == (2, N, N)
    assert set(np.unique(frame.trajectory[..., 2])) == {-0.5, 0}


def test_the_readout_axis_does_not_change_where_the_object_lies(tmp_path):
    def brightest(writer):
        with open_scan(scanned(writer, tmp_path)) as scan:
            (image,) = reply_of(Pipeline(scan, Settings().updated(RSS))).series(IMAGE)
        return voxel_positions(image).reshape(-1, 3)[image.data.argmax()]

    # The test's slice has its readout along -x, and its phase encoding along y.
    y, x = np.subtract(np.unravel_index(truth().argmax(), (N, N)), N // 2) * 1000 * FOV / N
    for writer in (gradient_echo(writer=after_noise()), along_y()):
        np.testing.assert_allclose(brightest(writer), [-x, y, 0], atol=0.01)


def test_adcs_in_pieces_are_joined_and_further_passes_are_repetitions(tmp_path):
    writer = gradient_echo()
    writer.write(tmp_path / "a.seq")
    readouts = writer.readouts()
    pieces = [piece for readout in readouts for piece in np.split(readout, 2, axis=1)]
    for lines in (2 * readouts, 2 * pieces):
        frames = list(pico_recon.read(dat_of(tmp_path / "a.dat", lines, writer.hash)))
        assert [frame.counters["repetition"] for frame in frames] == [0, 1]
        assert scaled_error(image_of(frames[1]), truth()) < 0.01


def test_a_stopped_scan_keeps_its_whole_frames(tmp_path):
    writer = gradient_echo([*LINES, *LINES])
    writer.write(tmp_path / "a.seq")
    path = dat_of(tmp_path / "a.dat", writer.readouts()[: N + 3], writer.hash)
    with pytest.warns(UserWarning, match="19 of the 32 ADCs"):
        assert [frame.error is None for frame in pico_recon.read(path)] == [True, False]


def test_the_sampling_of_a_sequence_that_has_not_been_run(tmp_path):
    def sampling(writer, fov=1000 * FOV):
        sequence = read_sequence(writer.write(tmp_path / "a.seq"))
        return first_sampling(sequence, (10, fov, fov), (1, N, N))

    lines = gradient_echo([-8, -4, 0, 0, 4], echoes=[1, 1], samples=2 * N, step=0.5)
    expected = np.zeros((1, N, N))
    expected[0, ::4], expected[0, 8] = 2 * DWELL, 4 * DWELL
    np.testing.assert_allclose(sampling(lines).seconds, expected, rtol=1e-3)
    assert sampling(lines, 170).trajectory.shape == (5 * 2 * N, 3)
    spokes = sampling(radial(4))
    np.testing.assert_allclose(spokes.trajectory[0], [0, 0, -0.5], atol=1e-4)
    np.testing.assert_allclose(spokes.seconds, np.full(4 * 2 * N, DWELL))
