"""Writing files so that a crash or a full disk never leaves one that looks whole."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from .errors import InputError


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise unless `path` may be written. None of the `inputs` is ever replaced."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not path.exists():
        return
    if is_an_input(path, inputs):
        raise InputError(f"{path} is an input, and is never replaced")
    if not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not overwrite:
        raise InputError(f"{path} exists; add --overwrite to replace it")


def is_an_input(path: Path, inputs: Iterable[Path]) -> bool:
    return any(_is_same(path, source) for source in inputs)


def _is_same(path: Path, source: Path) -> bool:
    try:
        source_status = os.fstat(0) if str(source) == "-" else source.stat()  # 0: standard input
        return os.path.samestat(path.stat(), source_status)
    except OSError:
        return False


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden file beside `path` to write to. It is renamed to `path` once it is on disk."""
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        about_another_file = error.filename not in (None, str(partial))
        if about_another_file or not error.strerror:
            raise
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_all(files: list[tuple[Path, bytes]], overwrite: bool, inputs: list[Path]) -> None:
    """Write the files under hidden names, and rename them only once all are written."""
    if len({path.resolve() for path, _ in files}) < len(files):
        raise InputError("two outputs have the same name")
    for path, _ in files:
        check_target(path, overwrite, inputs)
    with contextlib.ExitStack() as stack:
        for path, content in files:
            stack.enter_context(replacing(path)).write_bytes(content)


def write_to_disk(path: Path, content: bytes) -> None:
    """Return only once the file would survive a power cut."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each (source, target) in order. After an error or Ctrl-C, all are back in place."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.rename(source)
        raise
