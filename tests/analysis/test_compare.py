"""`pico-recon compare`."""

import csv
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from pico_recon.calibration.object import object_mask
from pico_recon.cli import main
from pico_recon.recon import coil_fit, models
from pico_recon.simulate.kspace import on_grid, spiral
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import cartesian_scan
from support.cases import COILS, COVARIANCE, cartesian, coil_images, non_cartesian
from support.replay import IMAGE, NOISE, SNR, G, replay

SHAPE = (36, 32)
# The picture takes longer than the trials, so it is drawn for one of each of its layouts.
DRAWN = (
    "test_methods_stand_side_by_side",
    "test_trials_share_the_coil_maps_and_each_samplings_operator",
)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if request.node.originalname not in DRAWN:
        monkeypatch.setattr("pico_recon.commands.compare.comparison_png", lambda *_: b"")
    monkeypatch.setattr("pico_recon.commands.compare.coil_figure", lambda *_: (b"", b""))


def coil_maps(shape):
    maps = loop_coils(COILS, shape)
    return maps / np.linalg.norm(maps, axis=0)


def compare(scan, options, shape=None, status=0):
    scan.with_noise(COVARIANCE / 4).write(Path("raw.h5"))
    if shape:
        np.save("maps.npy", coil_maps(shape))
        options += " --coil-maps maps.npy"
    assert main(["compare", "raw.h5", *options.split()]) == status
    with Path("raw_compare/compare.csv").open() as file:
        return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def assert_equals_acquired(row, scan, shape, settings=None):
    reply = replay(scan.with_noise(COVARIANCE / 4), settings, coil_maps(shape))
    inside = object_mask(reply[IMAGE], reply[NOISE])
    for name, series in (("g_median", G), ("snr_median", SNR)):
        assert row[name] == pytest.approx(np.median(reply[series][inside]), rel=0.04)


def test_every_rth_line_equals_acquiring_it_so_and_the_largest_r_is_named(capsys):
    rows = compare(cartesian(SHAPE, (1, 1)), "--accelerate 1 2 3 --probe-reference", SHAPE)
    for row, factor in zip(rows, (1, 2, 3), strict=True):
        assert_equals_acquired(row, cartesian(SHAPE, (1, factor), 0), SHAPE)
        assert row["g_probed"] == pytest.approx(row["g_median"], rel=1e-3)
    assert 0 == rows[0]["image_error"] < rows[1]["image_error"] < rows[2]["image_error"]
    floor = 0.99 * rows[1]["snr_median"]
    compare(cartesian(SHAPE, (1, 1)), f"--snr-floor {floor} --overwrite", SHAPE)
    advice = capsys.readouterr().out.splitlines()[-1]
    assert (
        "largest R" in advice and " is 2:" in advice and f"{rows[1]['image_error']:.1%}" in advice
    )


def test_the_smallest_lambda_that_keeps_the_floor_is_named(capsys):
    options = "--accelerate 4 --lambdas 0.1 0 0.01 --overwrite"
    rows = compare(cartesian(SHAPE, (1, 1)), options)
    assert [row["lambda"] for row in rows] == [0, 0.01, 0.1]
    compare(cartesian(SHAPE, (1, 1)), f"{options} --snr-floor {0.99 * rows[1]['snr_median']}")
    assert "smallest λ that keeps" in (text := capsys.readouterr().out) and " is 0.01:" in text
    compare(cartesian(SHAPE, (1, 1)), f"{options} --snr-floor 1e6", status=1)


@pytest.mark.parametrize(("pattern", "factors"), [("lines", (1, 2)), ("partitions", (2, 1))])
def test_either_phase_direction_of_a_volume(pattern, factors):
    shape = (12, 16, 14)
    (row,) = compare(cartesian(shape, (1, 1)), f"--accelerate 2 --pattern {pattern}", shape)
    assert_equals_acquired(row, cartesian(shape, factors, 0), shape)


def test_every_second_interleave():
    k, shape = spiral(32, 8, 250), (32, 32)
    (row,) = compare(non_cartesian(k, shape), "--accelerate 2 --lambdas 0.1", shape)
    assert_equals_acquired(row, non_cartesian(k[::2], shape), shape, {"recon.lambda": 0.1})


def test_poisson_disc_and_a_trial_that_cannot_be_done(capsys):
    options = "--accelerate 2.5 500 --pattern poisson --set noise_map.samples=8"
    (row,) = compare(cartesian(SHAPE, (1, 1)), options, status=1)
    assert row["R"] == 2.5 and 0.01 < row["image_error"] < 0.3
    assert "2.5, poisson" in Path("raw_compare/compare.html").read_text()
    assert "R = 500" in capsys.readouterr().err


def test_an_accelerated_scan_keeps_its_own_r(capsys):
    assert [row["R"] for row in compare(cartesian(SHAPE), "--accelerate 1 2")] == [2, 4]
    assert "acquired at R = 2" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["sense", "tv"])
def test_trials_share_the_coil_maps_and_each_samplings_operator(method, monkeypatch):
    spies = {}
    for module, name in ((coil_fit, "calibrate"), (models, "encoding_for")):
        spies[name] = mock.Mock(wraps=getattr(module, name))
        monkeypatch.setattr(module, name, spies[name])
    settings = f"--set recon.method={method} --set noise_map.samples=4"
    rows = compare(
        cartesian(SHAPE, (1, 1)), f"--accelerate 2 3 --lambdas 0.002 0.01 0.05 {settings}"
    )
    assert len({row["g_median"] for row in rows}) == 6
    assert Path("raw_compare/trials.png").read_bytes().startswith(b"\x89PNG")
    assert (spies["calibrate"].call_count, spies["encoding_for"].call_count) == (1, 3)


def test_a_method_that_is_not_linear_has_no_response_and_no_warning_of_it(capsys):
    options = "--accelerate 2 --preset wavelet --set noise_map.samples=2"
    (row,) = compare(cartesian(SHAPE, (1, 1)), options)
    assert row["image_error"] < 0.02 and np.isnan(row["response"])
    assert "no response" not in capsys.readouterr().err


def test_methods_stand_side_by_side(capsys):
    cartesian((48, 40), (1, 1), 0).with_noise(COVARIANCE).write(Path("raw.h5"))
    options = "--accelerate 1 3 --methods sense grappa rss --snr-floor 5"
    assert main(["compare", "raw.h5", *options.split()]) == 0
    with Path("raw_compare/compare.csv").open() as file:
        rows = {(row["method"], row["R"]): row for row in csv.DictReader(file)}
    assert list(rows) == [
        ("sense", "1"),
        ("grappa", "1"),
        ("rss", "1"),
        ("sense", "3"),
        ("grappa", "3"),
    ]
    for (_, factor), row in rows.items():
        g, image_error = float(row["g_median"]), float(row["image_error"])
        assert (
            (g > 1.2 and image_error < 0.15) if factor == "3" else (g == 1 and image_error < 0.01)
        )
    assert Path("raw_compare/trials.png").read_bytes().startswith(b"\x89PNG")
    assert "is 3, by " in capsys.readouterr().out


def test_advice_shows_its_cost_and_keeps_a_ceiling_on_the_image_error(capsys):
    options = "--accelerate 3 --lambdas 0 0.3 --overwrite"
    plain, damped = compare(cartesian(SHAPE, (1, 1)), options)
    assert plain["response"] == 1 and damped["response"] < 0.7 and damped["image_error"] > 0.2
    assert main(["recon", "raw.h5", "-o", "out.h5", "--set", "recon.lambda=0.3"]) == 0
    printed = float(capsys.readouterr().out.split("median SNR ")[1].split()[0])
    (same,) = compare(cartesian(SHAPE, (1, 1)), "--lambdas 0.3 --overwrite")
    assert same["snr_median"] == pytest.approx(printed, abs=0.06)
    options += f" --snr-floor {0.99 * damped['snr_median']}"
    compare(cartesian(SHAPE, (1, 1)), options)
    out, err = capsys.readouterr()
    assert f"median response of {damped['response']:.2f}" in out and "--error-ceiling" in err
    compare(cartesian(SHAPE, (1, 1)), f"{options} --error-ceiling 0.15", status=1)
    assert "No trial keeps" in capsys.readouterr().out


def assert_gives_no_advice(capsys, table):
    out, err = capsys.readouterr()
    assert out.splitlines()[-1].startswith("No advice") and "largest R" not in out
    assert "SENSE of all the data, does not explain the data" in err
    with Path(table).open() as file:
        rows = list(csv.DictReader(file))
    assert rows and all(row["image_error"] == "nan" and float(row["snr_median"]) for row in rows)


@pytest.mark.parametrize(
    ("options", "status"),
    [("--snr-floor 1", 1), ("--error-ceiling 0.5 --methods grappa", 1), ("--lambdas 0 0.1", 0)],
)
def test_a_reference_with_a_fold_gives_neither_errors_nor_advice(capsys, options, status):
    kspace = on_grid(coil_images((64, 32)))[:, ::2]  # the object is larger than the field of view
    cartesian_scan(kspace).with_noise(COVARIANCE / 4).write(Path("raw.h5"))
    assert main(["compare", "raw.h5", "--accelerate", "1", *options.split()]) == status
    if status:
        assert_gives_no_advice(capsys, "raw_compare/compare.csv")
    else:
        assert "no image error" in capsys.readouterr().err


def test_the_real_folded_brain_gets_no_advice(shared, capsys):
    options = "--methods sense grappa --accelerate 1 --snr-floor 5 -o out"
    assert main(["compare", str(shared / "scans/brain_folded.cfl"), *options.split()]) == 1
    assert_gives_no_advice(capsys, "out/compare.csv")
