"""How much host memory this process may still take, and giving back what it has freed."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# The files of a control group's limit and use, and the line of memory.stat for the file cache,
# which counts as used but gives way. In version 2, and in version 1.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_NO_LIMIT = 1 << 60  # version 1 writes nearly 2⁶³ for a group without a limit


def host_memory() -> int:
    """Bytes that are free, within a container's limit and those of `ulimit -v` and `-d`."""
    free = int(psutil.virtual_memory().available)
    return max(0, min([free, *_left_by_ulimit(), *_left_by_control_groups()]))


def return_memory() -> None:
    """glibc keeps freed blocks that lie between live ones, so a long run would grow for ever."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform != "linux":  # other systems lack these limits, or do not enforce them
        return
    import resource  # not psutil's rlimit, which conda-forge's build lacks

    used = psutil.Process().memory_info()
    for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - size


def _left_by_control_groups() -> Iterator[int]:
    for folder, (limit_file, usage_file, cache_line) in _control_groups():
        # A group without a limit has no such file, or the word "max" in it.
        with contextlib.suppress(OSError, ValueError):
            limit = int((folder / limit_file).read_text())
            if limit >= _NO_LIMIT:
                continue
            usage = int((folder / usage_file).read_text())
            lines = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield limit - usage + int(lines.get(cache_line, 0))


def _control_groups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """Our own group and all above it. A container may show its own group as the root."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:
                yield _GROUPS / group, _VERSION_2
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / group, _VERSION_1
