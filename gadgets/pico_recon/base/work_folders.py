"""Hidden folders that hold an output while it is written, and the removal of abandoned ones.

A run holds a lock on a file in its folder, which the system frees however the run ends.
"""

import contextlib
import os
import re
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_NAME = re.compile(r"\.(.*)\.[0-9a-f]{8}\.partial", re.DOTALL)
_LOCK = ".pico-recon.lock"  # holds the `_machine` that has locked it
_UNNAMED = ".new"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # Linux's
_NAME_LENGTH = 50  # of the output's name: at 4 bytes a letter, the folder's stays below 255 bytes
_EARLIER_NAME_LENGTH = 100  # in releases before 0.5
# A shared disk may not show one host's locks to another. No frame takes anywhere near this long.
_ABANDONED_SECONDS = 7 * 24 * 3600


@contextlib.contextmanager
def work_folder(output: Path) -> Iterator[Path]:
    """A hidden folder beside `output`, and thus on its disk. It is removed with all it holds."""
    _remove_abandoned(output)
    folder = output.with_name(f".{output.name[:_NAME_LENGTH]}.{secrets.token_hex(4)}.partial")
    # It takes its name only with the lock's file in it, or another run could remove it meanwhile.
    unnamed = folder.with_name(folder.name + _UNNAMED)
    try:
        unnamed.mkdir()
        (unnamed / _LOCK).touch()
        unnamed.rename(folder)
        with (folder / _LOCK).open("rb+", buffering=0) as lock:
            if _take(lock):
                lock.write(b"\n".join(_machine()))
            yield folder
    finally:
        shutil.rmtree(unnamed, ignore_errors=True)
        shutil.rmtree(folder, ignore_errors=True)


def is_hidden_work(path: Path) -> bool:
    """Whether it is a work folder, or in one."""
    return any(_NAME.fullmatch(part.removesuffix(_UNNAMED)) for part in path.parts)


def _remove_abandoned(output: Path) -> None:
    """Those of any output in its folder. Whatever cannot be examined or removed stays."""
    with contextlib.suppress(OSError):
        for name in os.listdir(output.parent):
            if match := _NAME.fullmatch(name):
                is_of_this_output = match[1] == output.name[:_EARLIER_NAME_LENGTH]
                with contextlib.suppress(OSError):
                    _remove_if_abandoned(output.with_name(name), is_of_this_output)


def _remove_if_abandoned(path: Path, is_of_this_output: bool) -> None:
    if path.is_symlink():
        return
    if (path / _LOCK).exists():
        with (path / _LOCK).open("rb+", buffering=0) as lock:
            is_abandoned = _is_free(lock, path)
    else:  # releases before 0.5 took no lock
        is_abandoned = is_of_this_output
    if is_abandoned and path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif is_abandoned:
        path.unlink()


def _is_free(lock: BinaryIO, folder: Path) -> bool:
    # It is read first: a run that has not written it yet is about to take the lock.
    if set(lock.read().splitlines()) & set(_machine()):
        return _take(lock)
    last_change = max(entry.lstat().st_mtime for entry in (folder, *folder.iterdir()))
    return time.time() - last_change > _ABANDONED_SECONDS and _take(lock)


def _take(lock: BinaryIO) -> bool:
    """False if another run holds it, and also where there are no locks."""
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def _machine() -> list[bytes]:
    """Its name outlasts a restart. Its boot ID is shared by containers, whose names differ."""
    names = [os.fsencode(socket.gethostname())]
    with contextlib.suppress(OSError):
        names += _BOOT_ID.read_bytes().split()
    return names
