"""The command as a user runs it."""

import json

import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.simulate.objects import loop_coils
from support.cases import COILS, COVARIANCE, cartesian
from support.replay import IMAGE, SNR, assert_same_maps, read_file, replay

SCAN = cartesian().repeated(2).with_noise(COVARIANCE)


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
    assert f"median SNR {np.median(reply[SNR][reply[SNR] > 0]):.1f}" in lines[0]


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
