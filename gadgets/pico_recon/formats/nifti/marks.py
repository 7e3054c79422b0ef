"""How each file says which part of an output it is.

A name cannot: `scan_2.nii` may be the second stack of `scan.nii`, or another scan's image.
"""

import gzip
import json
import re
import zlib
from pathlib import Path
from typing import Any

from ..output import Series
from .names import is_compressed

PART = "PICO_Part"  # in a sidecar: its `stack`, the number of `stacks`, and its `series`
_HEADER_BYTES = 540  # of NIfTI-2; NIfTI-1 has fewer
_DESCRIPTION = re.compile(rb"(pico-recon stack [0-9]+ \w+)\0")

Sidecar = dict[str, Any]


def description(stack: int, series: Series) -> bytes:
    """For the field `descrip` of a volume's header."""
    return f"pico-recon stack {stack} {series.name}".encode()


def description_in(path: Path) -> bytes | None:
    """Empty if the file has none of ours. None if there is no such file, or it cannot be read."""
    try:
        if not path.is_file():
            return None
        with gzip.open(path) if is_compressed(path) else path.open("rb") as file:
            match = _DESCRIPTION.search(file.read(_HEADER_BYTES))
    except (OSError, EOFError, zlib.error):
        return None
    return match[1] if match else b""


def read_sidecar(path: Path) -> Sidecar:
    """Empty unless it is one of ours, of any release."""
    try:
        sidecar: Sidecar = json.loads(path.read_bytes()) if path.is_file() else {}
        if PART in sidecar:
            part = sidecar[PART]
            is_ours = all(map(isinstance, (part["stack"], part["stacks"]), (int, int)))
            return sidecar if is_ours and isinstance(part["series"], list) else {}
        frames = sidecar["frames"]
        is_ours = frames and all(frame.keys() >= {"z", "PICO_Version"} for frame in frames)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return {}
    return sidecar if is_ours else {}
