"""The text before a measurement's data. It holds patient details, so no message quotes it."""

import math
import re
import struct
from typing import Any, BinaryIO

from twixtools.twixprot import parse_xprot

from ...base import limits
from ...base.errors import InputError
from ...base.text import decode, printable
from .measurements import Measurement, read_at

_START = struct.Struct("<II")  # the length in bytes, and the number of buffers
_BUFFER = re.compile(rb"(\w{1,32})\0(.{4})", re.DOTALL)  # its name and length
_XPROTOCOL_BUFFERS = ("Dicom", "Config", "Meas")  # the first that has a value gives it
# twixtools' own parser of these lines drops values with a space, and allocates by their indices.
_ASCCONV_LINE = re.compile(r"^([\w.\[\]]+)[ \t]*=[ \t]*(.*)$", re.MULTILINE)
_PULSEQ_HASH = re.compile(r'tSequenceVariant[">\s{=]{1,64}"([0-9a-fA-F]{32})"')
_LARGEST_NUMBER = 1e15  # far above any real value, and still exact as an integer


class Protocol:
    """The user's settings (ASCCONV), and what the scanner derived from them (XProtocol).

    A name is looked up in both. The scanner leaves out values that are 0.
    """

    def __init__(self, buffers: dict[str, str], size: int) -> None:
        self.size = size  # in bytes; the data follow
        self.buffers = buffers
        lines = _ASCCONV_LINE.findall(buffers.get("MeasYaps", ""))
        # Versions differ in the case of some names.
        self._settings = {name.lower(): value.strip().strip('"') for name, value in lines}
        self._derived = [parse_xprot(buffers.get(name, "")) for name in _XPROTOCOL_BUFFERS]

    def text(self, name: str) -> str:
        value = self._value(name)
        if isinstance(value, float) and value.is_integer():
            value = int(value)  # twixtools turns a string of digits into a float
        # The encoding is not stated, and differs between versions.
        return printable(decode(str(value).encode("ascii", "surrogateescape"))).strip()

    def number(self, name: str, default: float = 0.0) -> float:
        """`default` stands for a value that is missing, 0 or not a number."""
        return _as_number(str(self._value(name))) or default

    def element(self, name: str, index: int) -> float:
        """Of an array, or 0."""
        for values in self._derived:
            array = values.get(name, "")
            array = array.split() if isinstance(array, str) else array
            if isinstance(array, list) and len(array) > index:
                return _as_number(str(array[index]))
        return self.number(f"{name}[{index}]")

    def count(self, name: str, default: int = 0) -> int:
        value = round(self.number(name))
        return value if value > 0 else default

    @property
    def name(self) -> str:
        return self.text("tProtocolName")

    @property
    def sequence(self) -> str:
        """The name of the sequence's program, in lower case."""
        return self.text("tSequenceFileName").lower()

    @property
    def is_pulseq(self) -> bool:
        return "pulseq" in self.sequence or bool(self.pulseq_hash)

    @property
    def pulseq_hash(self) -> str:
        """The MD5 sum of the `.seq` file. It is read as text: digits and an e pass for a number."""
        found = (_PULSEQ_HASH.search(text) for text in self.buffers.values())
        return next((match[1].lower() for match in found if match), "")

    def _value(self, name: str) -> Any:
        """Of an array in XProtocol, the first element."""
        if name.lower() in self._settings:
            return self._settings[name.lower()]
        for values in self._derived:
            value = values.get(name, "")
            if value not in ("", []):
                return value[0] if isinstance(value, list) else value
        return ""


def _as_number(text: str) -> float:
    try:
        value = float(int(text, 16)) if text.startswith("0x") else float(text)
    except (ValueError, OverflowError):
        value = math.nan
    return value if abs(value) < _LARGEST_NUMBER else 0.0


def read_protocol(file: BinaryIO, measurement: Measurement) -> Protocol:
    truncated = InputError(f"the file is truncated before the data of measurement {measurement}")
    damaged = InputError(f"the protocol of measurement {measurement} is damaged")
    start = read_at(file, measurement.start, _START.size)
    if len(start) < _START.size:
        raise truncated
    size, count = _START.unpack(start)
    limits.check("the protocol's size in bytes", size, limits.TEXT_BYTES)
    raw = read_at(file, measurement.start, size)
    if len(raw) < size:
        raise truncated
    buffers, position = {}, _START.size
    for _ in range(count):
        match = _BUFFER.match(raw, position)
        if match is None:
            break
        position = match.end() + int.from_bytes(match[2], "little")
        buffers[match[1].decode()] = raw[match.end() : position].decode("ascii", "surrogateescape")
    if "MeasYaps" not in buffers:
        raise damaged
    return Protocol(buffers, size)
