"""Compiled functions on disk.

numba's own cache misses a change in a module that a function imports, cannot be read from a folder
that is read-only, and fails the call if the disk is full. Here each file is named by a hash of all
that its code depends on, so none is ever stale or meant for another CPU.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from . import pacing

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CompiledCache(NullCache):  # type: ignore[misc]
    """numba calls these two methods. A cache that fails costs time, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read at import, since the files may be upgraded while a server runs.
        self._sources = None
        with contextlib.suppress(OSError):
            self._sources = _hash_of_sources(Path(inspect.getfile(function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        pacing.raise_if_stopped()
        for folder in folders():
            with contextlib.suppress(Exception):
                stored = (folder / self._name(signature, context.codegen())).read_bytes()
                checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        for folder in folders():
            with contextlib.suppress(Exception):
                code = dumps(result._reduce())
                path = folder / self._name(signature, result.codegen)
                _write(path, hashlib.sha256(code).digest() + code)
                return

    def _name(self, signature: Any, codegen: Any) -> str:
        if self._sources is None:
            raise FileNotFoundError("without its source, compiled code cannot be told from stale")
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        cpu = codegen.magic_tuple()
        key = repr((self._function.__module__, str(signature), cpu, versions, self._sources))
        return f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.numba"


def folders() -> Iterator[Path]:
    """All are read, and the first that allows it is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "pico-recon"
    yield Path(__file__).parents[1] / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():  # it is not for a user without a home
        yield home / "pico-recon"


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@functools.cache
def _hash_of_sources(source: Path) -> str:
    """Of the file, and of those in its package that it imports, directly or not."""
    texts: dict[Path, bytes] = {}
    waiting = [source]
    while waiting:
        path = waiting.pop()
        if path not in texts:
            texts[path] = path.read_bytes()
            waiting += filter(Path.is_file, _possible_imports(path, texts[path]))
    return hashlib.sha256(b"".join(texts.values())).hexdigest()


def _possible_imports(path: Path, text: bytes) -> Iterator[Path]:
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield from (module.with_suffix(".py"), module / "__init__.py")
            yield from (module / f"{alias.name}.py" for alias in node.names)
