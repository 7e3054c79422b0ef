"""What happens when the GPU runs out of memory: smaller batches, then the CPU."""

import dataclasses
import gc
from collections.abc import Callable
from typing import TypeVar

import torch

from .compute import Compute, device_of, select

Value = TypeVar("Value")

_DIVISORS = (1, 16, 256)  # of the free memory that is planned on
_SIGNS = ("out of memory", "ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")


class Fallback:
    """A step down holds for the rest of the scan."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._on_gpu = device_of(device).type == "cuda"
        self._step = 0

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self._step:
            return ()
        remedy = "smaller batches are" if self._on_gpu else "the CPU is"
        return (f"the GPU ran out of memory, so {remedy} used",)

    def run(self, work: Callable[[Compute], Value], release: Callable[[], None]) -> Value:
        """`release` drops what the caller holds on the GPU, before another attempt."""
        while self._on_gpu:
            try:
                compute = select(self._device)
                memory = compute.memory // _DIVISORS[self._step]
                return work(dataclasses.replace(compute, memory=memory))
            except RuntimeError as error:
                if not any(sign in str(error) for sign in _SIGNS):
                    raise
            self._step += 1
            self._on_gpu = self._step < len(_DIVISORS)
            release()
            gc.collect()
            torch.cuda.empty_cache()
        return work(select("cpu"))
