"""Small simulated reconstructions, to warm a device up and to check it."""

import math
from dataclasses import dataclass

import numpy as np

from ..api import Result, reconstruct
from ..base.arrays import Array
from ..base.compiled import compiled_above
from ..base.compute import device_of, return_gpu_memory
from ..base.notices import Code
from ..settings import Settings
from ..simulate.kspace import along, on_grid, radial
from ..simulate.objects import loop_coils, phantom

_WARM_UP_CASES = ("cartesian", "radial", "tv", "wavelet")
# CUDA's libraries take other algorithms for larger matrices, and some go wrong above 16 coils.
CASES = (*_WARM_UP_CASES, "32 coils")
_SHAPE = (32, 32)
_COILS = 6
# Relative differences in the 2-norm that separate a working installation from a broken one.
# Both are empirical.
_PHANTOM_TOLERANCE = 0.02
_DEVICE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Check:
    name: str
    difference: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


def warm_up(settings: Settings) -> tuple[str, list[str]]:
    """Load or compile the device's kernels before any scan. Returns its name and any failures."""
    with compiled_above(0):
        results = [_reconstruct(case, settings.device) for case in _WARM_UP_CASES]
    return_gpu_memory()
    failures = [text for result in results for text in _failures(result)]
    return str(device_of(settings.device)), list(dict.fromkeys(failures))


def _failures(result: Result) -> list[str]:
    wanted = (Code.GPU_OUT_OF_MEMORY.published, Code.GPU_FAILED.published)
    pairs = zip(result.warnings, result.warning_codes, strict=True)
    return [text for text, code in pairs if code in wanted]


def against_phantom() -> Check:
    image = np.abs(_reconstruct("cartesian", "cpu").image)
    truth = np.linalg.norm(phantom(_SHAPE) * loop_coils(_COILS, _SHAPE), axis=0)
    difference = _difference(image / image.max(), truth / truth.max())
    return Check("cartesian image on cpu against the phantom", difference, _PHANTOM_TOLERANCE)


def compiled_against_plain() -> Check:
    """It also leaves the compiled code in the cache."""
    differences = []
    for case in _WARM_UP_CASES:
        with compiled_above(0):
            compiled = _reconstruct(case, "cpu")
        with compiled_above(math.inf):
            differences.append(_worst_difference(compiled, _reconstruct(case, "cpu")))
    worst = float(np.max(differences))
    return Check("compiled code on cpu against torch", worst, _DEVICE_TOLERANCE)


def against_cpu(case: str, device: str) -> Check:
    on_device = _reconstruct(case, device)
    worst = _worst_difference(on_device, _reconstruct(case, "cpu"))
    if failures := _failures(on_device):
        return Check(f"{case} on {device}, where {failures[0]}", np.inf, _DEVICE_TOLERANCE)
    return Check(f"{case} on {device} against cpu", worst, _DEVICE_TOLERANCE)


def _reconstruct(case: str, device: str) -> Result:
    """With coil maps from ESPIRiT."""
    images = phantom(_SHAPE) * loop_coils(32 if case == "32 coils" else _COILS, _SHAPE)
    settings = {"device": device, "noise_map.samples": 4, "coils.crop": 0}
    if case in ("tv", "wavelet"):
        settings |= {"recon.method": case, "recon.lambda": 1e-4, "recon.max_iterations": 8}
    if case == "radial":
        k = radial(25, 64)
        return reconstruct(
            along(k, images), trajectory=k, shape=_SHAPE, noise_covariance=1e-8, settings=settings
        )
    mask = np.arange(_SHAPE[0])[:, None] % 2 == 0
    return reconstruct(on_grid(images), mask=mask, noise_covariance=1e-8, settings=settings)


def _worst_difference(result: Result, expected: Result) -> float:
    names = ("image", "g", "snr", "noise")
    pairs = ((getattr(result, name), getattr(expected, name)) for name in names)
    return float(np.max([_difference(np.abs(a), np.abs(b)) for a, b in pairs]))


def _difference(values: Array, expected: Array) -> float:
    return float(np.linalg.norm(values - expected) / np.linalg.norm(expected))
