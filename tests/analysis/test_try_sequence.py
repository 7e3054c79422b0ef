"""`compare --try-sequence` predicts what the scan gives once it is run."""

import csv
import itertools
import warnings
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest

from pico_recon.calibration.object import object_mask
from pico_recon.cli import main
from pico_recon.simulate.kspace import along
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import DWELL, trajectory_scan
from support import pulseq
from support.cases import COILS, COVARIANCE, cartesian, coil_images
from support.dense import error
from support.replay import IMAGE, NOISE, SNR, G, replay

N, TR = 32, 0.01
MAPS = loop_coils(COILS, (N, N)) / np.linalg.norm(loop_coils(COILS, (N, N)), axis=0)
SCAN = cartesian((N, N), (1, 1), 0, oversampling=2)
FOV = SCAN.header.encoding[0].reconSpace.fieldOfView_mm.x / 1000
NOISE_OF_SCAN = COVARIANCE / 16


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pico_recon.commands.compare.comparison_png", lambda *_: b"")
    monkeypatch.setattr("pico_recon.commands.compare.coil_figure", lambda *_: (b"", b""))


def write_sequence(name, lines, dwell, averages=1, fov=FOV):
    """`lines` are each the first of 2N samples and their step, (kx, ky) in cycles per view."""
    system = pp.Opts(max_grad=1e9, max_slew=1e14)
    sequence, seconds = pp.Sequence(system), 2 * N * dwell * 1e-6
    flat, ramp = np.ceil(seconds / 1e-5) * 1e-5, 1e-4
    for average, (first, step) in itertools.product(range(averages), lines):
        slopes = np.divide(step, FOV * dwell * 1e-6)
        areas = (np.asarray(first) - 0.5 * np.asarray(step)) / FOV - slopes * ramp / 2
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-4, system=system, use="excitation"))
        before = [
            pp.make_trapezoid(
                axis, amplitude=area / 1e-3, flat_time=9e-4, rise_time=ramp, system=system
            )
            for axis, area in zip("xy", areas, strict=True)
            if abs(area) > 1e-9
        ]
        labels = [pp.make_label("AVG", "SET", average)] if averages > 1 else []
        sequence.add_block(*before, *labels, pp.make_delay(2e-3))
        during = [
            pp.make_trapezoid(axis, amplitude=slope, flat_time=flat, rise_time=ramp, system=system)
            for axis, slope in zip("xy", slopes, strict=True)
            if abs(slope) > 1e-6
        ]
        adc = pp.make_adc(2 * N, dwell=dwell * 1e-6, delay=ramp, system=system)
        sequence.add_block(*during, adc, pp.make_delay(TR - 2.1e-3))
    sequence.set_definition("FOV", [FOV, fov, 0.005])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sequence.write(name, check_timing=False)


def rows_of(step):
    return [((-N / 2, y), (0.5, 0)) for y in range(-N // 2, N // 2, step)]


def compare(options, scan=SCAN, status=0):
    scan.with_noise(NOISE_OF_SCAN).write(Path("raw.h5"))
    np.save("maps.npy", MAPS)
    assert main(["compare", "raw.h5", "--coil-maps", "maps.npy", *options.split()]) == status
    with Path("raw_compare/compare.csv").open() as file:
        return {row["pattern"]: row for row in csv.DictReader(file)}


def assert_equals_the_scan(row, scan, dwell):
    reply = replay(scan.with_noise(NOISE_OF_SCAN * DWELL / dwell), None, MAPS)
    inside = object_mask(reply[IMAGE], reply[NOISE])
    for name, series in (("g_median", G), ("snr_median", SNR)):
        assert float(row[name]) == pytest.approx(np.median(reply[series][inside]), rel=0.03)
    with np.load("raw_compare/maps.npz") as maps:
        g = maps["g"][list(maps["pattern"]).index(row["pattern"])]
    assert error(g[inside], reply[G][inside]) < 0.02


def test_lines_with_other_dwell_times_and_averages(capsys):
    write_sequence("fast.seq", rows_of(2), 4 * DWELL)
    write_sequence("twice.seq", rows_of(1), DWELL, averages=2)
    write_sequence("series.seq", rows_of(1) * 3, DWELL)
    rows = compare("--try-sequence fast.seq --try-sequence twice.seq series.seq --snr-floor 5")
    fast, twice = rows["fast.seq"], rows["twice.seq"]
    assert_equals_the_scan(fast, cartesian((N, N), (1, 2), 0, oversampling=2), 4 * DWELL)
    assert (fast["R"], fast["map_error"], float(fast["duration"])) == ("2", "0", N / 2 * TR)
    snr = float(rows["1"]["snr_median"])
    assert float(twice["snr_median"]) == pytest.approx(2**0.5 * snr, rel=0.02)
    for row in (twice, rows["series.seq"]):
        assert float(row["snr_efficiency"]) == pytest.approx(snr / (N * TR) ** 0.5, rel=0.02)
    advice = capsys.readouterr().out.splitlines()[-1]
    assert advice.startswith("The shortest sequence") and "as fast.seq" in advice
    assert "contrast" in Path("raw_compare/compare.html").read_text()


def test_spokes():
    angles = np.pi * np.arange(30) / 30
    directions = np.stack([np.cos(angles), np.sin(angles)], 1)
    write_sequence("<b>.seq", [(-N / 2 * one, one / 2) for one in directions], 2 * DWELL)
    row = compare("--try-sequence <b>.seq")["<b>.seq"]
    k = directions[:, None] * (np.arange(2 * N)[:, None] / 2 - N / 2) / N
    signal = along(k, coil_images((N, N))) / 2**0.5  # as the simulated oversampling scales it
    assert_equals_the_scan(row, trajectory_scan(signal, k, (N, N)), 2 * DWELL)
    assert row["R"] == "nan" and "<b>.seq" not in Path("raw_compare/compare.html").read_text()


def test_a_regularised_scans_own_sequence_gives_its_snr():
    """Its image is shrunk by λ, and must not be shrunk again."""
    writer = pulseq.Writer()
    writer.listen(2048)
    scan = pulseq.scanned(pulseq.radial(writer=writer), Path(), sigma=1e-3)
    pulseq.gradient_echo().write("lines.seq")
    assert main(["compare", str(scan), "--try-sequence", "external.seq", "lines.seq"]) == 0
    with Path("scan_compare/compare.csv").open() as file:
        measured, own, lines = csv.DictReader(file)
    assert float(measured["lambda"]) > 0
    assert float(own["snr_median"]) == pytest.approx(float(measured["snr_median"]), rel=0.03)
    assert float(lines["image_error"]) < 0.02


def test_a_scan_with_a_field_map_keeps_its_coil_maps(capsys):
    writer, hertz = pulseq.spiral(), 150.0
    writer.write("spiral.seq")
    noise, *arms = writer.readouts(sigma=1e-3)
    turn = np.exp(-2j * np.pi * hertz * (1.3e-3 + 20e-6 * np.arange(200))).astype("c8")
    pulseq.dat_of(Path("scan.dat"), [noise, *(arm * turn for arm in arms)], writer.hash)
    np.save("hz.npy", np.full((pulseq.N, pulseq.N), hertz))
    assert main(["compare", "scan.dat", "--field-map=hz.npy", "--try-sequence=spiral.seq"]) == 0
    with Path("scan_compare/compare.csv").open() as file:
        measured, predicted = (float(row["g_mean"]) for row in csv.DictReader(file))
    assert predicted == pytest.approx(measured, rel=0.01)
    assert "does not explain" not in capsys.readouterr().err


def test_a_view_that_is_too_small_and_partitions_of_a_slice_are_named(capsys):
    write_sequence("narrow.seq", rows_of(2), DWELL, fov=FOV / 2)
    write_sequence("skips.seq", rows_of(2), DWELL)
    writer = pulseq.Writer()
    for z, y in itertools.product((-1, 0), range(-2, 2)):
        writer.excite()
        writer.line(y, z)
    writer.write("volume.seq")
    compare("--try-sequence narrow.seq skips.seq volume.seq --set noise_map.samples=2")
    lines = capsys.readouterr().err.splitlines()
    said = {line.split()[1]: line for line in lines if "is predicted" in line}
    assert "will fold" in said["narrow.seq"] and "will fold" not in said["skips.seq"]
    assert "along z" in said["volume.seq"] and "along z" not in said["skips.seq"]


def test_a_scan_without_dwell_times_gives_no_prediction(capsys):
    write_sequence("full.seq", rows_of(1), DWELL)
    scan = cartesian((N, N), (1, 1), 0)
    for readout in scan.acquisitions:
        readout.sample_time_us = 0
    assert list(compare("--try-sequence full.seq", scan, status=1)) == ["1"]
    assert "no dwell time" in capsys.readouterr().err


def test_a_real_scans_own_sequence_gives_its_snr(shared):
    scan = shared / "pulseq/radial_cartesian_twin.dat"
    assert (
        main(["compare", str(scan), "-o", "out", f"--try-sequence={scan.with_suffix('.seq')}"]) == 0
    )
    with Path("out/compare.csv").open() as file:
        measured, predicted = (float(row["snr_median"]) for row in csv.DictReader(file))
    assert predicted == pytest.approx(measured, rel=0.01)
