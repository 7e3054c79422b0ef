"""What happens when the GPU fails: smaller batches if it is full, and then the CPU."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from .compute import Compute, device_of, return_gpu_memory, select
from .errors import InputError, describe
from .notices import Code, Notice, Notices

Value = TypeVar("Value")

_DIVISORS = (1, 16, 256)  # of the free memory that is planned on
_OUT_OF_MEMORY = "the GPU ran out of memory"
_OUT_OF_MEMORY_SIGNS = ("out of memory", "ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")
# These libraries take their workspace outside torch, so smaller batches do not help them.
_FULL_CARD_SIGNS = ("CUBLAS_STATUS_NOT_INITIALIZED", "CUSOLVER_STATUS")
_WRONG_BUILD_SIGN = "no kernel image"


@dataclasses.dataclass(frozen=True)
class _Step:
    on_gpu: bool
    failures: int = 0
    cause: str = ""


class Fallback:
    """A step down holds for the rest of the scan. The image and the maps may run at once.

    `release` drops what the scan holds on the GPU, before another attempt.
    """

    def __init__(self, device: str, release: Callable[[], None]) -> None:
        self._device = device
        self._release = release
        self._step = _Step(on_gpu=device_of(device).type == "cuda")

    @property
    def warnings(self) -> Notices:
        step = self._step
        if not step.cause:
            return ()
        remedy = "smaller batches are" if step.on_gpu else "the CPU is"
        code = Code.GPU_OUT_OF_MEMORY if step.cause == _OUT_OF_MEMORY else Code.GPU_FAILED
        return (Notice(code, f"{step.cause}, so {remedy} used"),)

    def run(self, work: Callable[[Compute], Value]) -> Value:
        step = before = self._step
        while step.on_gpu:
            try:
                compute = select(self._device)
                memory = compute.memory // _DIVISORS[step.failures]
                return work(dataclasses.replace(compute, memory=memory))
            except InputError:
                raise
            except Exception as error:  # CUDA's libraries fail in more ways than can be listed
                cause, failures = _cause_of(error), step.failures + 1
            try_again = cause == _OUT_OF_MEMORY and failures < len(_DIVISORS)
            step = self._step = _Step(try_again, failures, cause)
            self._release()
            return_gpu_memory()
        try:
            return work(select("cpu"))
        except Exception:
            if step is not before:
                # The fault lay with the frame, and the next one may use the GPU again.
                self._step = before
                self._release()
            raise


def _cause_of(error: Exception) -> str:
    text = describe(error)
    if any(sign in text for sign in _OUT_OF_MEMORY_SIGNS):
        return _OUT_OF_MEMORY
    first_line = text.splitlines()[0][:200]
    if _WRONG_BUILD_SIGN in text:
        return f"this build of torch does not support the GPU ({first_line}; see pico-recon doctor)"
    if any(sign in text for sign in _FULL_CARD_SIGNS):
        return f"the GPU failed, perhaps because other programs fill its memory ({first_line})"
    return f"the GPU failed ({first_line})"
