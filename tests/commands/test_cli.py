"""The command as a user runs it."""

import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest

from pico_recon import noise_map, reconstruct
from pico_recon.calibration.object import object_mask
from pico_recon.cli import main
from pico_recon.formats.writers import WRITERS
from pico_recon.simulate.kspace import on_grid, radial
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import RawScan
from support.cases import COILS, COVARIANCE, cartesian, coil_images, non_cartesian
from support.dense import complex_noise
from support.replay import IMAGE, SNR, assert_same_maps, read_file, replay

SCAN = cartesian().repeated(2).with_noise(COVARIANCE)
SLOW_MAP = rb"about [\d.]+ \w+ left for maps: \d+ probes, error [\d.]+%, target 0.01%"


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return str(SCAN.write(tmp_path / "raw.h5"))


def test_recon_writes_the_series_and_a_line_for_each_frame(raw, capsys):
    assert main(["recon", raw, "-o", "out.h5"]) == 0
    reply = read_file("out.h5")
    assert_same_maps(reply, replay(SCAN), 1e-6)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2
    inside = object_mask(reply[IMAGE], reply[3000])
    assert f"median SNR {np.median(reply[SNR][inside]):.1f}" in lines[0]


def test_set_overrides_config_which_overrides_the_preset(raw, tmp_path):
    (tmp_path / "site.yaml").write_text("seed: 3\nrecon:\n  lambda: 1e-3\n")
    options = ["--preset", "fast", "--config", "site.yaml", "--set", "seed=4"]
    assert main(["recon", raw, "-o", "out.h5", *options]) == 0
    used = json.loads(read_file("out.h5").meta()["PICO_Settings"])
    assert (used["noise_map.target_error"], used["recon.lambda"], used["seed"]) == (0.03, 0.001, 4)


def test_the_users_coil_maps_are_used(raw):
    np.save("maps.npy", 2 * loop_coils(COILS, (40, 36)))
    assert main(["recon", raw, "-o", "out.h5", "--coil-maps", "maps.npy"]) == 0
    assert np.percentile(read_file("out.h5")[IMAGE], 96) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--set", "recon.lambda=-1"], "from 0 to"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--preset", "nope"], "the presets are"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--coil-maps", "raw.h5"], "coil maps"),
    ],
)
def test_bad_options_exit_with_2_and_write_nothing(raw, tmp_path, capsys, options, cause):
    assert main(["recon", raw, "-o", "out.h5", *options]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["raw.h5"]


def test_the_image_alone_at_the_command_line_and_in_python(raw, tmp_path):
    for output in ("out.h5", "out.nii"):
        assert main(["recon", raw, "-o", output, "--set", "noise_map.estimator=none"]) == 0
    assert [image.image_series_index for image in read_file("out.h5").images] == [1, 1]
    assert [path.name for path in tmp_path.glob("*.nii")] == ["out.nii"]
    assert main(["compare", raw, "--set", "noise_map.estimator=none"]) == 2
    kspace, settings = on_grid(coil_images((24, 24))), {"noise_map.estimator": "none"}
    alone, both = (reconstruct(kspace, noise_covariance=1e-4, settings=s) for s in (settings, {}))
    assert np.array_equal(alone.image, both.image) and alone.g is alone.snr is alone.noise is None
    assert noise_map(lambda k: k[0], kspace, noise_covariance=1, settings=settings).noise is None


def test_a_warning_has_the_same_code_at_every_door(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = str(RawScan(SCAN.header, SCAN.imaging).write(tmp_path / "raw.h5"))
    for output in ("out.h5", "out.nii"):
        assert main(["recon", raw, "-o", output]) == 0
    assert main(["report", "out.h5", "--json", "report.json"]) == 0
    report, sidecar = (
        json.loads(Path(n).read_text())["frames"][0] for n in ("report.json", "out.json")
    )
    kspace = on_grid(coil_images((40, 36)), (40, 72)) + 0.01 * complex_noise(0, COILS, 40, 72)
    assert read_file("out.h5").codes == report["warning_codes"] == ["noise_estimated"]
    assert (
        reconstruct(kspace).warning_codes == (sidecar["PICO_WarningCode"],) == ("noise_estimated",)
    )


def test_every_writer_is_offered(capsys):
    with pytest.raises(SystemExit):
        main(["recon", "--help"])
    assert "{" + ",".join(WRITERS) + "}" in capsys.readouterr().out


def test_a_files_name_stays_one_plain_line_in_the_log(raw, capsys):
    assert main(["recon", "a\nERROR: forged\x1b[2J.h5", "-o", "out.h5"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.isprintable() and "forged" in line


def test_a_slow_map_shows_its_forecast_on_a_terminal_and_sigterm_keeps_the_image(tmp_path):
    non_cartesian(radial(13, 48), (24, 24)).with_noise(COVARIANCE).write(tmp_path / "raw.h5")
    command = [sys.executable, "-m", "pico_recon", "recon", "raw.h5", "-o", "out.h5"]
    command += ["--set=noise_map.target_error=1e-4", "--set=noise_map.max_samples=100000"]
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while not re.search(SLOW_MAP, shown):
            shown += os.read(screen, 1000)
        assert len(os.listdir(tmp_path)) == 2
        process.terminate()
    os.close(screen)
    assert process.returncode == 143 and sorted(os.listdir(tmp_path)) == ["out.h5", "raw.h5"]
    assert [image.image_series_index for image in read_file(tmp_path / "out.h5").images] == [IMAGE]
