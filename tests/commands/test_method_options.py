"""A user's method from the command line, in a server and in a chain; and the shipped examples."""

import csv
import importlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pico_recon import reconstruct
from pico_recon.cli import main
from pico_recon.formats.bart_command import command_method
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Outcome, Pipeline
from pico_recon.recon.own.method import OwnMethod
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from support import cases
from support.dense import error
from support.peers import as_fire_sends, configuration, serving, through_gadget_in_a_thread
from support.replay import IMAGE, NOISE, SNR, G, read_file, read_reply, replay

EXAMPLES = Path(__file__).parents[2] / "examples"
FEW = ["--set", "noise_map.samples=4"]
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="needs bart")

MINE = """
import os

calls = []

def sense(kspace, encoding):
    image = start = encoding.adjoint(kspace)
    for _ in range(30):
        image = image + start - encoding.normal(image)
    return image

def chatty(kspace, encoding):
    print("from Python")
    os.write(1, b"from a library")
    return sense(kspace, encoding)

def fails_once(kspace, encoding):
    calls.append(1)
    if len(calls) == 1:
        raise RuntimeError("out of patience")
    return sense(kspace, encoding)
"""


def noisy(scan, repetitions=1):
    return scan.repeated(repetitions).with_noise(cases.COVARIANCE)


SCAN = noisy(cases.cartesian((24, 24), calibration=12), 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MINE)
    SCAN.write(tmp_path / "scan.h5")


def recon(*options, source="scan.h5", status=0):
    assert main(["recon", source, "-o", "out.h5", "--overwrite", *options]) == status
    return read_file("out.h5") if status < 2 else None


def assert_is_like_sense(reply, scan=SCAN, tolerance=0.05, **settings):
    """In the image, and in the mean of each map."""
    ours = replay(scan, settings)
    assert error(reply.stack(IMAGE), ours.stack(IMAGE)) < tolerance
    for series in (G, SNR, NOISE):
        assert reply[series].mean() == pytest.approx(ours[series].mean(), rel=3 * tolerance)


@pytest.mark.parametrize("name", ["mine.py:sense", "mine:sense"])
def test_a_function_gets_all_the_maps(name):
    reply = recon("--method", name, *FEW)
    assert_is_like_sense(reply)
    assert reply.meta(IMAGE)["PICO_Method"] == name and reply.codes == []
    assert main(["report", "out.h5"]) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--method", "absent.py:f"], "no such file"),
        (["--method", "mine.py:absent"], "has no attribute"),
        (["--method", "mine.py:calls"], "is no function"),
        (["--method", "mine.py"], "FILE.py:FUNCTION"),
        (["--method-command", "absent {kspace} {image}"], "no program 'absent'"),
        (["--method-command", "true {kspace}"], "needs {kspace} and {image}"),
        (["--method-command", "true {kspace} {image}"], "wrote no {image}"),
        (["--method-command", "sh -c 'echo why; exit 3' {kspace} {image}"], "status 3: why"),
        (["--method-command", "true {kspace} {trajectory} {image}"], "has no {trajectory}"),
    ],
)
def test_a_method_that_cannot_work_is_refused_with_the_cause(options, cause, capsys):
    recon(*options, status=2)
    assert cause in capsys.readouterr().err and not Path("out.h5").exists()


def test_a_failure_costs_one_frame(capsys):
    reply = recon("--method", "mine.py:fails_once", *FEW, status=1)
    assert [image.repetition for image in reply.images] == [1] * 4
    assert "mine.py:fails_once failed: RuntimeError: out of patience" in capsys.readouterr().err


def test_frames_share_a_linear_map_only_while_the_method_stays_the_same():
    scan, gain, calls = noisy(cases.cartesian((24, 24), (1, 1), calibration=0), 3), [1.0], [0]

    def method(kspace, encoding):
        calls[-1] += 1
        return gain[0] * encoding.adjoint(kspace.numpy(force=True))

    own = OwnMethod("changing", method)
    settings = Settings().updated({"noise_map.samples": 40}).with_method(own.name)
    scan.write(Path("full.h5"))
    levels = []
    with open_scan(Path("full.h5")) as opened:
        for item in Pipeline(opened, settings, own_method=own):
            if isinstance(item, Outcome):
                levels.append(item.medians.g)
                gain[0] = 0.9 if len(levels) == 2 else 1.0
                calls.append(0)
    assert levels == pytest.approx([1, 1, 0.9], rel=0.03)
    assert calls[1] < 40 < calls[2]


def test_a_program_that_hangs_is_killed_and_has_no_shell(capsys):
    command = "sh -c 'echo $$ > pid; exec sleep 60' {kspace} {image} ; touch shell"
    recon("--method-command", command, "--set", "recon.timeout=0.5", status=2)
    assert "did not return within 0.5 s" in capsys.readouterr().err
    assert not Path("shell").exists()
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)


def test_what_a_method_prints_stays_out_of_a_stream():
    command = [sys.executable, "-m", "pico_recon", "recon", "scan.h5", "-o", "-", *FEW]
    done = subprocess.run([*command, "--method", "mine.py:chatty"], capture_output=True, check=True)
    stream = io.BytesIO(done.stdout[6 + int.from_bytes(done.stdout[2:6], "little") :])
    assert len(read_reply(stream).images) == 8 and stream.read() == b""
    assert b"from Python" in done.stderr and b"from a library" in done.stderr


def test_an_archive_and_a_comparison_take_it():
    assert main(["recon", "scan.h5", "-o", "all/", "--skip-done", "--method=mine:sense", *FEW]) == 0
    assert_is_like_sense(read_file("all/scan.h5"))
    Path("=a,$^$.py").write_text(MINE)
    options = ["--methods", "sense", "--method", "=a,$^$.py:sense", "--lambdas", "0", "0.01"]
    assert main(["compare", "scan.h5", "-o", "both", *options, *FEW]) == 0
    rows = list(csv.DictReader(Path("both/compare.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["sense", "sense", "'=a,$^$.py:sense"]
    assert float(rows[2]["g_median"]) == pytest.approx(float(rows[0]["g_median"]), rel=0.1)


def test_a_server_uses_it_and_its_clients_can_name_no_code(tmp_path):
    Path("other.py").write_text("open('imported', 'w').close()\nsense = print")
    with serving("--standalone", "--method", "mine.py:sense", *FEW) as server:
        reply = server.ask(as_fire_sends(SCAN))
        assert_is_like_sense(reply)
        assert reply.meta(IMAGE)["PICO_Method"] == "mine.py:sense"
        for name in ("other:sense", f"{tmp_path}/other.py:sense", "touch imported"):
            for key in ("recon.method", "method", "method_command", "config"):
                reply = server.ask(
                    as_fire_sends(SCAN, **{key: name, "noise_map.estimator": "none"})
                )
                assert (not reply.images) == (key == "recon.method")
    assert not Path("imported").exists()


@pytest.mark.parametrize("key", ["recon.method", "method", "method_command", "recon.command"])
@pytest.mark.parametrize("name", ["other:sense", "other.py:sense", "touch imported"])
def test_settings_and_properties_can_name_no_code(key, name):
    Path("other.py").write_text("open('imported', 'w').close()\nsense = print")
    sys.path.append(".")
    Path("settings.yaml").write_text(f'{key}: "{name}"')
    recon("--config", "settings.yaml", status=2)
    recon("--set", f"{key}={name}", status=2)
    reply = through_gadget_in_a_thread(configuration(**{key: name}) + SCAN.stream())
    assert reply.errors and not reply.images and not Path("imported").exists()


def test_an_installed_method_is_chosen_by_name_in_a_chain(tmp_path):
    package = tmp_path / "lab-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[pico_recon.methods]\nLabNet = mine:sense\n")
    sys.path.append(str(tmp_path))
    importlib.invalidate_caches()
    properties = {"recon.method": "labnet", "noise_map.samples": 4}
    reply = through_gadget_in_a_thread(configuration(**properties) + SCAN.stream())
    assert not reply.errors and reply.meta(IMAGE)["PICO_Method"] == "labnet"
    assert error(reply[SNR], recon("--method", "labnet", *FEW)[SNR]) < 1e-3


def spokes():
    scan = noisy(cases.non_cartesian(radial(40, 48), (24, 20)))
    scan.write(Path("spokes.h5"))
    return scan


def test_the_sigpy_example():
    method = ["--method", f"{EXAMPLES}/sigpy_sense.py:sense", "--set", "noise_map.samples=16"]
    assert_is_like_sense(recon(*method), tolerance=0.02, **{"recon.lambda": 0.03})


def test_the_network_example():
    reply = recon("--method", f"{EXAMPLES}/unrolled_network.py:unrolled", *FEW)
    assert error(reply[IMAGE], replay(SCAN)[IMAGE]) < 0.15 and reply.codes == []
    assert reply.meta()["PICO_Estimator"] == "repeats"


@needs_bart
def test_the_bart_example():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [EXAMPLES / "bart_pics.sh", "scan.h5", "-o", "out.h5", *FEW]
    subprocess.run(command, check=True, env=os.environ | {"PATH": path})
    reply = read_file("out.h5")
    assert error(reply[IMAGE], replay(SCAN)[IMAGE]) < 0.05 and reply.codes == []
    assert np.median(reply[G][reply[G] > 0]) == pytest.approx(1, abs=0.4)


@needs_bart
def test_a_program_gets_the_trajectory_in_barts_units():
    scan = spokes()
    command = "bart pics -S -l2 -r0.001 -i30 -t {trajectory} {kspace} {maps} {image}"
    options = ["--method-command", command, "--set", "noise_map.estimator=none"]
    reply = recon(*options, source="spokes.h5")
    assert error(reply[IMAGE], replay(scan, {"recon.lambda": 0.001})[IMAGE]) < 0.1
    assert "method_scale" not in reply.codes


# A program whose Fourier transform is centred at every size.
BY_FFT = "sh -c 'bart fft -iu 7 $0 $0.x && bart fmac -C -s8 $0.x $1 $2'"


@needs_bart
@pytest.mark.parametrize(
    ("shape", "program"),
    [
        ((24, 26), "bart pics -S"),
        ((25, 24), "bart pics -S"),
        ((7, 15, 18), "bart pics -S"),
        ((25, 27), BY_FFT),
        ((25, 24), "bart pics -S -t {trajectory}"),
    ],
)
def test_a_program_gives_the_object_at_any_size(shape, program):
    coils, truth = loop_coils(4, shape), phantom(shape)
    maps, options = coils / np.linalg.norm(coils, axis=0), {"noise_covariance": 1e-6}
    settings = {"noise_map.estimator": "none", "input.check_noise": False}
    kspace = on_grid(truth * maps)
    if "trajectory" in program:
        options["trajectory"] = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 100, 2))
        kspace = along(options["trajectory"], truth * maps)
    method = command_method(program + " {kspace} {maps} {image}", Path()).function
    result = reconstruct(kspace, maps, method=method, settings=settings, **options)
    assert error(result.image, truth) < 0.05  # BART's gridding is off by 3%
