"""`pico-recon doctor`: versions, devices, and each GPU against the CPU."""

import platform
import shutil
from argparse import Namespace
from importlib import metadata

import torch

from .. import __version__
from ..compute import host_memory
from ..errors import describe
from ..self_check import CASES, Check, against_cpu, against_phantom
from ..threads import WORKERS

_PACKAGES = ("torch", "numpy", "scipy", "sigpy", "finufft", "h5py", "ismrmrd", "gadgetron")


def run(arguments: Namespace) -> int:
    print(f"pico-recon {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    print(f"Gadgetron server: {shutil.which('gadgetron') or 'not on the path'}")
    print(f"cpu: {WORKERS} threads, {host_memory() / 1e9:.1f} GB free")
    passed = _show(against_phantom())
    if not torch.cuda.is_available():
        reason = "sees no device" if torch.version.cuda else "is a build without it"
        print(f"CUDA: torch {reason}, so no GPU was checked")
    for index in range(torch.cuda.device_count()):
        device = f"cuda:{index}"
        try:
            free = torch.cuda.mem_get_info(index)[0]
            print(f"{device}: {torch.cuda.get_device_name(index)}, {free / 1e9:.1f} GB free")
            for case in CASES:
                passed &= _show(against_cpu(case, device))
        except Exception as error:
            print(f"FAILED  {device}: {describe(error)}")
            passed = False
    return int(not passed)


def _show(check: Check) -> bool:
    verdict = "ok    " if check.passed else "FAILED"
    print(f"{verdict}  {check.name}: {check.difference:.2g} (limit {check.tolerance:g})")
    return check.passed
