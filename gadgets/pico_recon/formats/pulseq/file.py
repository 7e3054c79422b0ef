"""A `.seq` file as text: its hash, and the sizes that it claims, before pypulseq sees it."""

import hashlib
import re
from pathlib import Path

import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError

_SIGNATURE = b"\n[SIGNATURE]"
_SECTION = re.compile(r"^[ \t]*(\[[A-Z]+\]|extension\b).*$", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*#.*$", re.MULTILINE)
_SHAPE = re.compile(r"shape_id (\S+)\s+num_samples (\S+)")
_RF, _GRADIENTS, _ADC, _EXTENSION = 2, slice(3, 6), 6, 7  # columns of [BLOCKS]


def content_of(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the sequence {path} is not a plain file")
        limits.check(f"the size of {path} in bytes", path.stat().st_size, limits.SEQUENCE_BYTES)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def hash_of(content: bytes) -> str:
    """The MD5 sum that Pulseq signs a file with, and the scanner writes into the scan.

    It is that of the text before the signature, whatever line ends a copy has been given.
    """
    return hashlib.md5(_signed(content), usedforsecurity=False).hexdigest()


def signed_text(content: bytes) -> str:
    """The part that the hash covers. Nothing after it may change the sequence."""
    text = _signed(content)
    # pypulseq needs an empty line after the last section.
    return text.replace(b"\r", b"\n").decode("ascii", "replace").replace("\ufffd", "?") + "\n\n"


def _signed(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").partition(_SIGNATURE)[0]


def check_sizes(text: str) -> None:
    """Refuse a file that would unpack to more than the limits. Other faults raise ValueError."""
    sections = _sections(text)
    plausible = max(limits.SMALL_SEQUENCE, limits.SAMPLES_PER_BYTE * len(text))
    for name in ("[VERSION]", "[BLOCKS]", "[ADC]"):
        if name not in sections:
            raise InputError(f"it has no {name} section")
    limits.check("its number of blocks", sections["[BLOCKS]"].count("\n"), limits.SEQUENCE_BLOCKS)
    shapes = {float(n): float(size) for n, size in _SHAPE.findall(sections.get("[SHAPES]", ""))}
    if len(shapes) != sections.get("[SHAPES]", "").count("num_samples"):
        raise ValueError("its shapes are not numbered one by one")
    for size in shapes.values():
        limits.check("the length of a shape", abs(size), limits.SHAPE_SAMPLES)
    limits.check(
        "the length of its shapes",
        sum(map(abs, shapes.values())),
        min(plausible, limits.SEQUENCE_SAMPLES),
    )

    blocks = np.loadtxt(sections["[BLOCKS]"].splitlines() or ["0"], ndmin=2)
    if blocks.shape[1] <= _ADC:
        raise ValueError("its blocks have too few columns")
    samples = {float(row[0]): abs(float(row[1])) for row in _rows(sections["[ADC]"])}
    for size in samples.values():
        limits.check("the number of samples in an ADC", size, limits.SHAPE_SAMPLES)
    acquired = _total(samples, blocks[:, _ADC])
    limits.check("its number of samples", acquired, min(plausible, limits.SEQUENCE_SAMPLES))

    # Versions differ in the columns that name shapes, so each event counts as its longest.
    def longest(name: str, columns: slice) -> dict[float, float]:
        return {
            float(row[0]): max(abs(shapes.get(float(n), 0)) for n in row[columns])
            for row in _rows(sections.get(name, ""))
        }

    played = _total(longest("[RF]", slice(2, 5)), blocks[:, _RF])
    played += _total(longest("[GRADIENTS]", slice(2, 6)), blocks[:, _GRADIENTS])
    played += _total(longest("[ADC]", slice(-1, None)), blocks[:, _ADC])
    limits.check(
        "the length of the shapes that it plays", played, min(plausible, limits.PLAYED_SAMPLES)
    )
    _check_extensions(sections.get("[EXTENSIONS]", ""))


def _sections(text: str) -> dict[str, str]:
    _, *parts = _SECTION.split(_COMMENT.sub("", text))
    sections: dict[str, str] = {}
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        if name in sections and name != "extension":
            raise ValueError(f"it has {name} twice")
        sections[name] = body.strip()
    return sections


def _rows(section: str) -> list[list[str]]:
    return [line.split() for line in section.splitlines() if line.strip()]


def _total(sizes: dict[float, float], events: Array) -> float:
    numbers, counts = np.unique(events, return_counts=True)
    return float(sum(sizes.get(n, 0) * count for n, count in zip(numbers, counts, strict=True)))


def _check_extensions(section: str) -> None:
    """A block's extensions are a linked list, which may be made to run in a circle."""
    following = {float(row[0]): float(row[3]) for row in _rows(section)}
    entries = set(following)
    for _ in range(limits.BLOCK_EXTENSIONS):
        entries = {following.get(entry, 0) for entry in entries} - {0}
    if entries:
        raise InputError(f"a block has more extensions than the limit of {limits.BLOCK_EXTENSIONS}")
