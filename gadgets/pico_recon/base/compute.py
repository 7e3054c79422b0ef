"""Where the work runs, and how much of it at once."""

import contextlib
import gc
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch

from . import pacing
from .errors import InputError
from .memory import host_memory
from .threads import WORKERS, Item, Value, in_background, parallel_map

HOST = torch.device("cpu")

# A CPU is fastest when its temporaries stay in cache, and a GPU when they are large. These sizes
# are empirical.
_CPU_CACHE_BYTES = 1 << 20
_CPU_BATCH_BYTES = 4 << 20
_GPU_BATCH_BYTES = 1 << 30
_THREAD_BYTES = 1 << 19  # bytes; below this, handing work to a thread takes longer than the work
_TEMPORARIES = 16  # arrays of a batch's size that may live at once


@dataclass(frozen=True)
class Compute:
    """A torch device and the bytes of its memory that the work may use."""

    device: torch.device
    memory: int
    parallel: bool = True  # False for work that may not be safe in threads

    @property
    def workers(self) -> int:
        return WORKERS if self.parallel and self.device.type == "cpu" else 1

    def batch(self, item_bytes: int, in_cache: bool = False) -> int:
        """How many items to put in one temporary array, of which several live at once."""
        on_cpu = _CPU_CACHE_BYTES if in_cache else _CPU_BATCH_BYTES
        preferred = on_cpu if self.device.type == "cpu" else _GPU_BATCH_BYTES
        return max(1, min(preferred, self.memory // _TEMPORARIES) // max(1, item_bytes))

    def groups(self, count: int, item_bytes: int) -> list[slice]:
        """`count` items, such as coils, in groups that fit in the cache."""
        step = self.batch(item_bytes, in_cache=True)
        return [slice(start, start + step) for start in range(0, count, step)]

    def map(
        self, work: Callable[[Item], Value], items: Iterable[Item], nbytes: float = math.inf
    ) -> Iterator[Value]:
        """Like `map`, but in threads on a CPU if the work covers enough bytes, `nbytes`."""

        def paced(item: Item) -> Value:
            pacing.checkpoint()
            return work(item)

        use_threads = self.workers > 1 and nbytes >= _THREAD_BYTES
        return parallel_map(paced, items) if use_threads else map(paced, items)

    def stoppable(self, work: Callable[[], Value]) -> Value:
        """`work()`, for one step that takes a CPU seconds: a stop need not wait for its end."""
        return in_background(work) if self.parallel and self.device.type == "cpu" else work()


def device_of(name: str) -> torch.device:
    """The device for the setting `auto`, `cpu`, `cuda` or `cuda:N`."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or 0)
    count = torch.cuda.device_count()
    if index >= count:
        raise InputError(f"device is {name}, but torch sees {count} CUDA devices; try device=cpu")
    return torch.device("cuda", index)


def select(name: str) -> Compute:
    """A device with its free memory."""
    device = device_of(name)
    if device.type == "cpu":
        return Compute(device, host_memory())
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return Compute(device, torch.cuda.mem_get_info(device)[0] + idle)


def return_gpu_memory() -> None:
    """torch keeps what it has freed, and other programs could not have it."""
    if torch.cuda.is_initialized():
        gc.collect()
        with contextlib.suppress(RuntimeError):  # a broken context fails every call
            torch.cuda.empty_cache()
