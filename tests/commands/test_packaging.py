"""The wheel, installed outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

from pico_recon.settings_files import chains, presets
from support.replay import read_file


def test_the_wheel_runs_the_demo_and_holds_its_presets_chains_and_types(tmp_path):
    site, environment = tmp_path / "site", {**os.environ, "PYTHONPATH": str(tmp_path / "site")}

    def python(*arguments):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", Path(__file__).parents[2])
    python("-m", "pip", "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    found = python("-c", "from pico_recon.settings_files import *; print(*presets().values())")
    assert found.count(str(site)) == len(presets()) and (site / "pico_recon/py.typed").is_file()
    python(site / "bin/pico-recon", "install-chains", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.xml")} == set(chains())

    lines = python(site / "bin/pico-recon", "demo").splitlines()
    assert len(lines) < 10 and "<html" in (tmp_path / lines[-1].split()[-1]).read_text("utf-8")
    assert (tmp_path / "pico-demo/demo.png").read_bytes().startswith(b"\x89PNG")
    for name in ("cartesian", "spiral"):
        reply = read_file(tmp_path / f"pico-demo/{name}.h5")
        assert len(reply.images) == 4 and not reply.warnings
        assert float(reply.meta()["PICO_EstimatedError"]) <= 0.01
