"""Linux is supported. What is known to fail elsewhere is refused before it can crash."""

import functools
import os
import select
import subprocess
import sys

from .errors import InputError

_NAMES = {"darwin": "macOS", "win32": "Windows"}
# Each library starts its OpenMP at its first parallel step.
_BOTH_LIBRARIES = """
import torch
torch.ones(1 << 20).sum()
import finufft, numpy
finufft.nufft2d1(numpy.zeros(9), numpy.zeros(9), numpy.ones(9, complex), (64, 64), nthreads=1)
torch.ones(1 << 20).sum()
"""


def platform_warning() -> str:
    """Empty on a supported system."""
    if sys.platform == "linux":
        return ""
    return f"pico-recon is supported on Linux only, and has not been tested on {_name()}"


def check_can_serve() -> None:
    """A connection's waiting data are read with `os.pread`, and `select.poll` notices its end."""
    if sys.platform == "win32" or not (hasattr(os, "pread") and hasattr(select, "poll")):
        raise InputError(
            f"scans cannot be served on {_name()}, which lacks os.pread or select.poll; "
            "use Linux, a container, or WSL 2 on Windows"
        )


def check_can_load_finufft() -> None:
    """On macOS, torch and finufft each bring an OpenMP, and a second one can abort the process."""
    if sys.platform == "darwin" and not _survives(_BOTH_LIBRARIES):
        raise InputError(
            "trajectories need finufft, which crashes beside torch on this Mac, most likely since "
            "each brings its own OpenMP; try pip install --upgrade finufft, or use a container"
        )


@functools.cache
def _survives(code: str) -> bool:
    """An abort cannot be caught, so it is tried in another process."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode == 0


def _name() -> str:
    return _NAMES.get(sys.platform, sys.platform)
