"""Chains, the systemd unit, container files and `doctor`."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml

from pico_recon.base.text import parse_xml
from pico_recon.cli import main
from pico_recon.commands import doctor, self_check
from pico_recon.commands.arguments import parser
from pico_recon.commands.self_check import Check
from pico_recon.encoding.convolution import CoilConvolution
from pico_recon.settings import Settings
from pico_recon.settings_files import chains, presets, with_preset, with_properties
from support.fake_cuda import fake_cuda

TOP = Path(__file__).parents[2]
DOCKER = TOP / "docker"


@pytest.mark.parametrize("name", chains())
def test_a_chain_has_its_readers_and_writer_and_nothing_that_rescales(name):
    raw = chains()[name].read_bytes()
    root = parse_xml(raw, name)
    listed = {element.text for element in root.iterfind("*/*/classname")}
    assert listed == {"AcquisitionReader", "WaveformReader", "ImageWriter", "NoiseAdjustGadget"}
    assert with_properties(Settings(), raw) == Settings()


def installed(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_unedited_chains_change_from_any_preset_to_another(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "share/gadgetron/config"
    folder.mkdir(parents=True)
    monkeypatch.setenv("GADGETRON_HOME", str(tmp_path))
    chain = Path(shutil.copy(TOP / "tests/data/version_1/pico_connect.xml", folder))
    for preset in [*presets(), "default", "default"]:
        assert main(["install-chains", "--preset", preset]) == 0
        assert with_properties(Settings(), chain.read_bytes()) == with_preset(Settings(), preset)
    assert installed(folder) == {path.name: path.read_bytes() for path in chains().values()}
    assert f"{chain} (its preset was scanner)" in capsys.readouterr().out


def test_an_edited_chain_is_never_lost(tmp_path, capfd):
    command = ["install-chains", str(tmp_path), "--preset", "scanner"]
    assert main(command[:2]) == 0
    chain = tmp_path / "pico_connect.xml"
    edits = [chain.read_bytes().replace(b"127.0.0.1", b"gpu-host"), b""]
    for edit in edits:
        chain.write_bytes(edit)
        assert main(command) == 2 and chain.read_bytes() == edit
        assert "you have edited pico_connect.xml in" in capfd.readouterr().err
        assert b'"scanner"' in installed(tmp_path)["pico_cartesian.xml"]
        assert main([*command, "--overwrite"]) == 0
        assert with_properties(Settings(), chain.read_bytes()).output.format == "scanner"
    assert [path.read_bytes() for path in sorted(tmp_path.glob("*.edited-*"))] == edits


def test_no_chain_is_installed_if_a_folder_has_the_name_of_one(tmp_path):
    (tmp_path / "pico_epi.xml").mkdir()
    assert main(["install-chains", str(tmp_path), "--overwrite"]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["pico_epi.xml"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd")
def test_the_unit_is_valid_and_serves_the_chains_on_loopback(tmp_path):
    text = (TOP / "config/pico-recon.service").read_text()
    program, *words = re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1].split()
    arguments = parser().parse_args(words)
    assert (arguments.command, arguments.host, arguments.port) == ("serve", "127.0.0.1", None)
    unit = tmp_path / "pico-recon.service"
    unit.write_text(text.replace(program, sys.executable))  # the program must exist
    check = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert check.returncode == 0 and unit.name not in check.stderr


def test_compose_publishes_only_gadgetron_and_its_chain_dials_the_server():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    assert [name for name, service in services.items() if "ports" in service] == ["gadgetron"]
    chain = DOCKER / services["gadgetron"]["volumes"][0].split(":")[0]
    server = services[parse_xml(chain.read_bytes(), "chain").find(".//connect").get("address")]
    assert server["deploy"]["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]


@pytest.mark.parametrize("faulty", [False, True])
def test_doctor_tells_a_good_gpu_from_a_faulty_one(capsys, monkeypatch, faulty):
    honest = self_check.reconstruct
    monkeypatch.setattr(self_check, "_WARM_UP_CASES", ("cartesian",))
    monkeypatch.setattr(doctor, "CASES", ("cartesian",) if faulty else ("cartesian", "tv"))

    def reconstruct(*arguments, noise_covariance, settings, **rest):
        wrong = 1.1 if faulty and settings["device"] != "cpu" else 1
        return honest(*arguments, noise_covariance=wrong * 1e-8, settings=settings, **rest)

    monkeypatch.setattr(self_check, "reconstruct", reconstruct)
    with fake_cuda(), mock.patch.object(torch.cuda, "get_device_name", lambda _: "Pretend"):
        assert main(["doctor"]) == faulty
    output = capsys.readouterr().out
    assert f"torch {torch.__version__.partition('+')[0]}" in output and "cuda:0: Pretend" in output
    assert ("FAILED  cartesian on cuda:0" in output) == faulty


def test_doctor_notices_compiled_code_that_is_wrong(capsys, monkeypatch):
    monkeypatch.setattr(self_check, "_WARM_UP_CASES", ("radial",))
    monkeypatch.setattr(CoilConvolution, "fused", lambda self, images: 1.1 * self.plain(images))
    assert main(["doctor"]) == 1
    assert "FAILED  compiled code" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("capability", "advice"),
    [
        ((6, 1), "torch>=2.5,<2.8"),
        ((7, 0), "torch>=2.5,<2.8"),
        ((12, 0), "upgrade"),
        ((3, 7), "cpu"),
    ],
)
def test_doctor_says_which_torch_suits_a_gpu_that_this_one_does_not(capsys, capability, advice):
    answers = {
        "get_device_name": lambda _: "Pretend",
        "get_device_capability": lambda _: capability,
    }
    # Other tests run this check, which takes seconds.
    compiled = mock.patch(
        "pico_recon.commands.doctor.compiled_against_plain", lambda: Check("compiled", 0, 1)
    )
    with fake_cuda(), mock.patch.multiple(torch.cuda, **answers), compiled:
        assert main(["doctor"]) == 1
    assert advice in capsys.readouterr().out
