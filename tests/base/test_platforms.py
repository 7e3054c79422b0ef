"""Other systems than Linux, as far as Linux can stand in for them."""

from types import SimpleNamespace

import numpy as np
import pytest

from pico_recon.base import platforms
from pico_recon.base.errors import InputError
from pico_recon.cli import main
from pico_recon.commands import serve
from pico_recon.encoding.nufft import Nufft
from pico_recon.gadget import PicoGadget


def pretend(monkeypatch, name):
    system = SimpleNamespace(platform=name, executable=platforms.sys.executable)
    monkeypatch.setattr(platforms, "sys", system)


@pytest.mark.parametrize("lack", ["os.pread", "select.poll", "Windows"])
def test_serving_is_refused_before_a_port_is_opened(lack, monkeypatch, capsys):
    if lack == "Windows":
        pretend(monkeypatch, "win32")
    else:
        monkeypatch.delattr(lack)
    monkeypatch.setattr(serve, "Server", None)
    assert main(["serve"]) == 2
    assert "cannot be served" in capsys.readouterr().err
    with pytest.raises(InputError, match=f"{lack}.*WSL 2"):
        PicoGadget().handle(None)


@pytest.mark.parametrize(("name", "warns"), [("linux", False), ("darwin", True), ("win32", True)])
def test_a_command_says_that_another_system_is_untested(name, warns, monkeypatch, capsys, tmp_path):
    pretend(monkeypatch, name)
    assert main(["report", str(tmp_path / "absent.h5")]) == 2
    assert ("supported on Linux only" in capsys.readouterr().err) == warns


def test_a_mac_takes_trajectories_unless_finufft_crashes_beside_torch(monkeypatch):
    pretend(monkeypatch, "darwin")
    np.testing.assert_allclose(Nufft(np.zeros((1, 3)), (1, 4, 4)).to_grid(np.ones(1)), 1, atol=1e-4)
    monkeypatch.setattr(platforms, "_BOTH_LIBRARIES", "import os; os.kill(os.getpid(), 9)")
    with pytest.raises(InputError, match="crashes beside torch"):
        Nufft(np.zeros((1, 3)), (1, 4, 4))
