"""`pico-recon doctor`: versions, devices, the compiled code, and each GPU against the CPU."""

import platform
import re
import shutil
from argparse import Namespace
from importlib import metadata

import torch

from .. import __version__
from ..base.errors import describe
from ..base.memory import host_memory
from ..base.threads import WORKERS
from .self_check import CASES, Check, against_cpu, against_phantom, compiled_against_plain

_PACKAGES = ("torch", "numpy", "scipy", "numba", "sigpy", "finufft", "h5py", "ismrmrd", "gadgetron")
# PyPI's builds hold kernels for Maxwell, Pascal and Volta up to torch 2.7.
_OLDER_TORCH = "torch>=2.5,<2.8"
_OLDEST_SUPPORTED = (5, 0)  # the compute capability of Maxwell


def run(arguments: Namespace) -> int:
    print(f"pico-recon {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    print(f"Gadgetron server: {shutil.which('gadgetron') or 'not on the path'}")
    print(f"cpu: {WORKERS} threads, {host_memory() / 1e9:.1f} GB free")
    passed = all([_show(against_phantom()), _show(compiled_against_plain())])
    if not torch.cuda.is_available():
        reason = "sees no device" if torch.version.cuda else "is a build without it"
        print(f"CUDA: torch {reason}, so no GPU was checked")
    for index in range(torch.cuda.device_count()):
        device = f"cuda:{index}"
        try:
            free = torch.cuda.mem_get_info(index)[0]
            print(f"{device}: {torch.cuda.get_device_name(index)}, {free / 1e9:.1f} GB free")
            kernels = torch.cuda.get_arch_list()
            advice = ""
            if kernels:
                advice = torch_advice(torch.cuda.get_device_capability(index), kernels)
            if advice:
                print(f"FAILED  {device}: {advice}")
                passed = False
                continue
            for case in CASES:
                if not _show(against_cpu(case, device)):
                    passed = False
        except Exception as error:
            print(f"FAILED  {device}: {describe(error)}")
            passed = False
    return 0 if passed else 1


def torch_advice(capability: tuple[int, int], built_for: list[str]) -> str:
    """Which torch to install, if this one has no kernels for the GPU. Else empty.

    Code for sm_XY runs on a GPU X.Z with Z ≥ Y, and code for compute_XY on any later GPU.
    """
    builds = [re.fullmatch(r"(sm|compute)_(\d+)(\d)\w?", name) for name in built_for]
    kernels = [(build[1], (int(build[2]), int(build[3]))) for build in builds if build]
    if not kernels or any(
        target <= capability and (kind == "compute" or target[0] == capability[0])
        for kind, target in kernels
    ):
        return ""
    fault = (
        f"torch {torch.__version__} has no kernels for compute capability "
        f"{capability[0]}.{capability[1]}, only for {', '.join(built_for)}"
    )
    if capability > max(target for _, target in kernels):
        return f"{fault}; install a later one: pip install --upgrade torch"
    if capability >= _OLDEST_SUPPORTED:
        return f"{fault}; install a build for CUDA 12.6 or earlier: pip install '{_OLDER_TORCH}'"
    return f"{fault}; no torch from 2.5 on supports this GPU, so set device=cpu"


def _show(check: Check) -> bool:
    """Print the check, and return whether it passed."""
    verdict = "ok    " if check.passed else "FAILED"
    print(f"{verdict}  {check.name}: {check.difference:.2g} (limit {check.tolerance:g})")
    return check.passed
