"""The files of compiled code: where they lie, and when they go. It does not import numba."""

import contextlib
import hashlib
import os
import re
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

_NAME = re.compile(r"\w+(-[0-9a-f]{16,32})+\.numba")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Several versions and CPUs may share a folder, so only disuse shows that a file is not needed.
_UNUSED_SECONDS = 30 * 86_400


def folders() -> Iterator[Path]:
    """All are read, and the first that allows it is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "pico-recon"
    yield Path(__file__).parents[1] / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():  # it is not for a user without a home
        yield home / "pico-recon"


def names() -> list[str]:
    return [path.name for folder in folders() for path in _files_in(folder)]


def read(name: str) -> bytes | None:
    """The code from the first folder that has it undamaged."""
    for folder in folders():
        if (code := _checked_content(folder / name)) is not None:
            with contextlib.suppress(OSError):
                os.utime(folder / name)  # it is in use
            return code
    return None


def write(name: str, code: bytes) -> None:
    """Keep it, if any folder allows that, and delete what has long been unused there."""
    for folder in folders():
        with contextlib.suppress(OSError):
            _write_whole(folder / name, hashlib.sha256(code).digest() + code)
            _prune(folder)
            return


def _files_in(folder: Path) -> list[Path]:
    try:
        return [path for path in folder.iterdir() if _NAME.fullmatch(path.name)]
    except OSError:
        return []


def _checked_content(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if checksum == hashlib.sha256(code).digest() else None


def _write_whole(path: Path, content: bytes) -> None:
    """Or not at all, since other processes may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """A file is ours for certain if it has our kind of name and starts with its own checksum."""
    for path in _files_in(folder):
        with contextlib.suppress(OSError):
            is_unused = time.time() - path.stat().st_mtime > _UNUSED_SECONDS
            is_plain_file = path.is_file() and not path.is_symlink()
            if is_unused and is_plain_file and _checked_content(path) is not None:
                path.unlink()
