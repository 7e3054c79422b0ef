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
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

# A relative import would count the whole package among the sources of every function.
from pico_recon import __version__

from . import compiled_files


class CompiledCache(NullCache):  # type: ignore[misc]
    """numba calls these two methods. A cache that fails costs time, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read at import, since the files may be upgraded while a server runs.
        self._sources = None
        with contextlib.suppress(OSError):
            self._sources = _hash_of_sources(Path(inspect.getfile(function)))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if code := compiled_files.read(self._name(signature)):
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        with contextlib.suppress(Exception):
            compiled_files.write(self._name(signature), dumps(result._reduce()))

    def _name(self, signature: Any) -> str:
        if self._sources is None:
            raise FileNotFoundError("without its source, compiled code cannot be told from stale")
        key = _hash_of(self._function.__module__, str(signature), self._sources)
        return f"{self._function.__name__}-{installation_hash()}-{key}.numba"


def installation_hash() -> str:
    """Of this CPU and these versions. It is in the name of each file that serves them."""
    versions = (__version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return _hash_of(cpu_target.target_context.codegen().magic_tuple(), versions)


def _hash_of(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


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
