"""Chains, container files and `doctor`."""

from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml

from pico_recon.base.text import parse_xml
from pico_recon.cli import main
from pico_recon.commands import doctor, self_check
from pico_recon.encoding.convolution import CoilConvolution
from pico_recon.settings import Settings
from pico_recon.settings_files import chains, with_properties
from support.fake_cuda import fake_cuda

DOCKER = Path(__file__).parents[2] / "docker"


@pytest.mark.parametrize("name", chains())
def test_a_chain_has_its_readers_and_writer_and_nothing_that_rescales(name):
    raw = chains()[name].read_bytes()
    root = parse_xml(raw, name)
    listed = {element.text for element in root.iterfind("*/*/classname")}
    assert listed == {"AcquisitionReader", "WaveformReader", "ImageWriter", "NoiseAdjustGadget"}
    assert with_properties(Settings(), raw) == Settings()


def test_chains_are_installed_with_a_preset_and_edits_are_kept(tmp_path, monkeypatch):
    folder = tmp_path / "share/gadgetron/config"
    folder.mkdir(parents=True)
    monkeypatch.setenv("GADGETRON_HOME", str(tmp_path))
    for _ in range(2):
        assert main(["install-chains", "--preset", "scanner"]) == 0
    assert {path.stem for path in folder.iterdir()} == set(chains())
    edited = folder / "pico_connect.xml"
    assert with_properties(Settings(), edited.read_bytes()).output.format == "scanner"
    edited.write_text("edited")
    assert main(["install-chains", str(tmp_path)]) == 2 and edited.read_text() == "edited"
    assert main(["install-chains", str(tmp_path), "--overwrite"]) == 0
    assert edited.read_bytes() == chains()["pico_connect"].read_bytes()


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
    with fake_cuda(), mock.patch.multiple(torch.cuda, **answers):
        assert main(["doctor"]) == 1
    assert advice in capsys.readouterr().out
