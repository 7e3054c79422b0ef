"""Fitted values from raw scans: in every format, inline, in Python and in the report."""

import dataclasses
import gc
import json

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from ismrmrd import xsd

import pico_recon
from pico_recon import InputError
from pico_recon.cli import main
from pico_recon.formats.mrd.saved import read_frames
from pico_recon.formats.output import OF_A_FIT
from pico_recon.pipeline import fits
from pico_recon.settings import Settings
from pico_recon.settings_files import with_yaml
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.peers import configuration, through_gadget_in_a_thread
from support.replay import IMAGE, NOISE, pipeline_of, read_file, replay

FIT, ERROR_BAR = 6000, 7000
SHAPE = (32, 24)
COILS, OBJECT = loop_coils(4, SHAPE), phantom(SHAPE)
INSIDE = np.abs(OBJECT) > 0.2 * np.abs(OBJECT).max()
TE, TI = (2.0, 5.0, 9.0), (30.0, 200.0, 700.0, 2500.0)
RAMP = np.linspace(-1, 1, SHAPE[1]) * np.ones(SHAPE)
TRUTH = {"decay": 8 + 2 * RAMP, "phase": 60 * RAMP, "inversion": 500 + 100 * RAMP}
DECAY, PHASE = {"fit.model": "decay"}, {"fit.model": "phase"}


def scan_of(model="decay", count=1, counter="repetition", acceleration=1, kind="Flash", turn=0):
    """With a `turn` in radians, every second echo is read backwards."""
    times, readouts = TI if model == "inversion" else TE, []
    for n, time in enumerate(times):
        if model == "inversion":
            signal = 1 - 1.9 * np.exp(-time / TRUTH[model])
        else:
            signal = np.exp(-time / TRUTH["decay"] - 2j * np.pi * TRUTH["phase"] * time / 1000)
        kspace = on_grid(COILS * OBJECT * signal * np.exp(1j * turn * (n % 2)))
        one = cartesian_scan(kspace, acceleration=(1, acceleration))
        for readout in one.acquisitions:
            readouts.append(copy_of(readout, contrast=n))
            if turn and n % 2:
                readouts[-1].data[:] = readout.data[:, ::-1]
                readouts[-1].set_flag(ismrmrd.ACQ_IS_REVERSE)
    header = one.repeated(len(times), "contrast").header
    stated = {"TI" if model == "inversion" else "TE": list(times)}
    header.sequenceParameters = xsd.sequenceParametersType(sequence_type=kind, **stated)
    scan = RawScan(header, readouts).repeated(count, counter)
    return scan.with_noise(channel_covariance(4, 0.001))


def rms_score(value, bar, truth):
    assert bar[..., INSIDE].all()
    return np.sqrt(np.mean(((value - truth)[..., INSIDE] / bar[..., INSIDE]) ** 2))


def recon(source, output, settings, *options):
    words = [f"--set={key}={value}" for key, value in settings.items()]
    return main(["recon", str(source), "-o", str(output), *words, *options])


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return scan_of(count=2).write(tmp_path_factory.mktemp("fits") / "raw.h5")


@pytest.fixture(scope="module")
def saved(raw):
    assert recon(raw, raw.with_name("out.h5"), PHASE) == 0
    return raw.with_name("out.h5")


@pytest.mark.parametrize(
    ("model", "kind", "role"),
    [
        ("decay", "TurboSpinEcho", "T2"),
        ("phase", "Flash", "FREQMAP"),
        ("inversion", "Flash", "T1"),
    ],
)
def test_error_bars_are_the_spread_of_repeated_scans(model, kind, role):
    reply = replay(scan_of(model, 8, acceleration=2, kind=kind), {"fit.model": model}, COILS)
    values, bars = reply.stack(FIT), reply.stack(ERROR_BAR)
    assert len(values) == 8 and not reply.errors and not reply.codes
    assert rms_score(values, bars, TRUTH[model]) == pytest.approx(1, abs=0.05)
    roles = [reply.meta(series)["GADGETRON_DataRole"] for series in (FIT, ERROR_BAR)]
    assert roles == [role, role + "SD"]


@pytest.mark.parametrize(
    ("model", "method", "turn"),
    [("decay", "rss", 0), ("inversion", "sense", 0), ("phase", "sense", 1)],
)
def test_a_fit_needs_no_given_coil_maps(model, method, turn):
    reply = replay(scan_of(model, turn=turn), {"fit.model": model, "recon.method": method})
    assert rms_score(reply[FIT], reply[ERROR_BAR], TRUTH[model]) == pytest.approx(1, abs=0.15)
    assert reply.codes == ["fit_bipolar"] * turn


def test_a_nonlinear_method_is_warned_of():
    quick = {"noise_map.samples": 2, "recon.max_iterations": 10}
    reply = replay(scan_of(), DECAY | quick | {"recon.method": "tv"}, COILS)
    assert "fit_approximate" in reply.meta(ERROR_BAR)["PICO_WarningCode"]
    assert reply.meta(FIT)["GADGETRON_DataRole"] == "T2STAR"


def test_inline_a_fit_follows_the_last_map_of_its_group(saved):
    reply = through_gadget_in_a_thread(configuration(**PHASE) + scan_of(count=2).stream())
    order = [(image.image_series_index, image.repetition) for image in reply.images]
    maps = [entry for entry in order if entry[0] >= NOISE]
    assert maps == [(s, n) for n in range(2) for s in (NOISE, NOISE, NOISE, FIT, ERROR_BAR)]
    assert reply.stack(FIT) == pytest.approx(read_file(saved).stack(FIT), abs=1e-3)


def test_twelve_bits_keep_the_sign_and_the_marks(raw, saved, tmp_path):
    assert recon(raw, tmp_path / "out.h5", PHASE | {"output.format": "scanner"}) == 0
    pixels = read_file(tmp_path / "out.h5")[FIT]
    assert pixels.dtype == np.uint16 and 3000 < np.ptp(pixels) < 4096
    ours, floats = (next(read_frames(path)).images for path in (tmp_path / "out.h5", saved))
    for series in OF_A_FIT:
        step, true = float(ours[series].attribute("RescaleSlope")), floats[series].pixels
        assert ours[series].pixels == pytest.approx(true, abs=0.51 * step)
        assert (true == 0).any() and not ours[series].pixels[true == 0].any()


def test_nifti_has_a_volume_for_each_group(raw, saved, tmp_path):
    assert recon(raw, tmp_path / "out.nii", PHASE) == 0
    for name, series in (("fit", FIT), ("fit_error", ERROR_BAR)):
        volumes = np.asarray(nibabel.load(tmp_path / f"out_{name}.nii").dataobj).T
        assert np.array_equal(volumes[:, 0], read_file(saved).stack(series))
    sidecar = json.loads((tmp_path / "out.json").read_text())
    assert sidecar["missing"] == [] and sidecar["frames"][0]["fit"]["PICO_Unit"] == "Hz"
    assert recon(raw, tmp_path / "out.nii", {}, "--overwrite") == 0
    assert not list(tmp_path.glob("*fit*"))


def test_dicom_has_the_values_in_their_unit(raw, saved, tmp_path):
    assert recon(raw, tmp_path / "out", PHASE, "--format", "dicom") == 0
    files = sorted(tmp_path.rglob("6000_fit/*.dcm"))
    assert len(files) == len(list(tmp_path.rglob("7000_fit_error/*.dcm"))) == 2
    one = pydicom.dcmread(files[1])
    values = one.pixel_array * float(one.RescaleSlope)
    assert values == pytest.approx(read_file(saved).stack(FIT)[1], abs=0.01)
    assert one.RescaleType == "HZ" and not one.EchoTime and "Warning" not in one.ImageComments


def test_the_report_has_the_fit(saved, tmp_path):
    page, figures = tmp_path / "page.html", tmp_path / "page.json"
    assert main(["report", str(saved), "-o", str(page), "--json", str(figures)]) == 0
    frames = json.loads(figures.read_text())["frames"]
    assert ["fit" in frame["maps"] for frame in frames] == [True, False, False] * 2
    bar = np.median(read_file(saved)[ERROR_BAR][INSIDE])
    assert frames[0]["maps"]["fit_error"]["median"] == pytest.approx(bar, rel=0.2)
    assert '"Field (Hz)"' in page.read_text() and '"Field error bar (Hz)"' in page.read_text()


def test_python_gives_the_commands_fit_and_a_function_agrees(raw, saved):
    frames = [frame for frame in pico_recon.read(raw) if not frame.counters["repetition"]]
    results, reply = [pico_recon.reconstruct(frame) for frame in frames], read_file(saved)
    value, bar = pico_recon.fit(results[::-1], "phase")
    assert value == pytest.approx(reply[FIT], abs=1e-4)
    assert bar == pytest.approx(reply[ERROR_BAR], rel=1e-5)
    value, bar = pico_recon.fit(results[:2], "phase", [2, 5])
    for angle in (np.angle, torch.angle):
        ours = pico_recon.propagate(
            lambda x, angle=angle: angle(x[0] * x[1].conj()) * 1000 / (6 * np.pi), results[:2]
        )
        assert ours[0][INSIDE] == pytest.approx(value[INSIDE], abs=1e-4)
        assert ours[1][INSIDE] == pytest.approx(bar[INSIDE], rel=1e-3)
    for call, cause in (
        (lambda: pico_recon.fit(results), "needs a model"),
        (lambda: pico_recon.fit(results, "decay", [1, 2]), "3 real numbers"),
        (lambda: pico_recon.propagate(lambda x: x[0], results), "real numbers of shape"),
        (lambda: pico_recon.propagate(np.abs, results[:1] * 2), "twice"),
        (lambda: pico_recon.propagate(np.abs, [OBJECT]), "what reconstruct returns"),
    ):
        with pytest.raises(InputError, match=cause):
            call()


def test_one_result_with_a_basis_gives_its_covariance():
    """The two frames are one component, so their difference has less noise than either."""
    frames = np.full((2, 3, 4), 100j)
    result = pico_recon.Result(frames, None, None, np.ones(frames.shape), "exact", 0, 0, True, ())
    object.__setattr__(result, "basis", np.array([[1], [0.75]]))
    object.__setattr__(result, "covariance", np.full((1, 1, 3, 4), 8.0))
    _, bar = pico_recon.propagate(lambda x: np.abs(x[0]) - np.abs(x[1]), result)
    assert bar == pytest.approx(np.full((3, 4), 0.5))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fit.model": "inversion"}, "no inversion time"),
        (PHASE | {"recon.method": "rss"}, "these are magnitudes"),
        (DECAY | {"fit.times": "1,2,3,4"}, "contrast 3 never came"),
        (DECAY | {"fit.times": "1,2,2"}, "differ from each other"),
    ],
)
def test_a_failed_fit_costs_no_image_or_map(settings, cause):
    reply = replay(scan_of(), settings, None if "recon.method" in settings else COILS)
    assert len(reply.series(IMAGE)) == len(reply.series(NOISE)) == 3 and not reply.series(FIT)
    assert len(reply.errors) == 1 and cause in reply.errors[0]


def test_the_command_says_that_a_fit_is_missing(raw, tmp_path, capsys):
    assert recon(raw, tmp_path / "out.h5", DECAY | {"fit.times": "1,2"}) == 1
    assert "2 times for 3 contrasts" in capsys.readouterr().err
    assert len(read_file(tmp_path / "out.h5").series(NOISE)) == 6
    assert recon(raw, tmp_path / "no.h5", DECAY | {"noise_map.estimator": "none"}) == 2


def test_contrasts_in_different_places_are_not_fitted():
    scan = scan_of()
    for readout in scan.imaging:
        readout.position[2] = 5 * readout.idx.contrast
    assert "differ in their size or their place" in replay(scan, DECAY, COILS).errors[0]


def test_interleaved_groups_stay_apart():
    scan = scan_of(count=2, counter="set")
    readouts = sorted(scan.acquisitions, key=lambda readout: readout.idx.contrast)
    mixed = replay(dataclasses.replace(scan, acquisitions=readouts), DECAY, COILS)
    assert mixed.stack(FIT) == pytest.approx(replay(scan, DECAY, COILS).stack(FIT), abs=1e-4)


def test_no_group_outlives_its_frames_even_if_one_fails():
    scan = scan_of(count=2)
    for readout in scan.imaging:
        if readout.idx.contrast == 1 and readout.idx.repetition == 0:
            readout.data[:] = np.nan
    for item in pipeline_of(scan, DECAY, COILS):
        if getattr(item, "series", None) == OF_A_FIT[0]:
            groups = [one for one in gc.get_objects() if type(one) is fits.Contrasts]
            assert [group.name for group in groups] == ["slice 0, repetition 1"]
            return
    pytest.fail("the whole group has no fit")


def test_groups_that_never_end_are_given_up_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(fits, "host_memory", lambda: 4 * 12 * OBJECT.size * 4)  # four frames
    errors = replay(scan_of(count=3), DECAY | {"fit.times": "1,2,3,4"}, COILS).errors
    assert ["memory" in text for text in errors] == [True, True, False]


def test_times_are_read_from_text_and_from_lists():
    expected = Settings().updated({"fit.times": "2.5, 10"})
    assert Settings().updated({"fit.times": np.array([2.5, 10])}) == expected
    assert with_yaml(Settings(), b"fit:\n  times: [2.5, 1e1]", "file") == expected
    with pytest.raises(InputError, match="times in ms"):
        Settings().updated({"fit.times": "1,nan"})


def test_two_real_echoes(shared):
    path = shared / "scans/prisma_two_echoes.h5"
    results = [pico_recon.reconstruct(frame) for frame in pico_recon.read(path)]
    inside = results[0].snr > 500
    assert np.median(pico_recon.fit(results, "phase")[1][inside]) == pytest.approx(0.06, abs=0.01)
    assert 1000 / np.median(pico_recon.fit(results, "decay")[0][inside]) == pytest.approx(11, abs=1)
