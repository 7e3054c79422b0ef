"""MRI reconstruction with g-factor, SNR and noise maps.

    for frame in pico_recon.read("scan.dat"):
        result = pico_recon.reconstruct(frame)
        result.plot()

`reconstruct` also takes arrays, `predict` a scan that has not been run, and `noise_map` any torch
function. The names in `__all__`, and `pico_recon.gadget.PicoGadget`, are the public interface.
"""

from typing import TYPE_CHECKING, Any

from .base.errors import InputError

if TYPE_CHECKING:
    from .api import Result, fit, predict, propagate, read, reconstruct
    from .api_function import NoiseResult, noise_map

__version__ = "0.5.1"
__all__ = [
    "InputError",
    "NoiseResult",
    "Result",
    "__version__",
    "fit",
    "noise_map",
    "predict",
    "propagate",
    "read",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    # torch takes seconds to import, and `--help` must not wait for it.
    if name in __all__:
        from . import api, api_function

        return getattr(api if hasattr(api, name) else api_function, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
