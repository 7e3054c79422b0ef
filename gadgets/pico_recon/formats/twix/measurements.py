"""The measurements of a file: one in VB, and up to 64 behind a table from VD on."""

import os
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from twixtools.hdr_def import MultiRaidFileHeader

from ...base.errors import InputError
from ...base.text import decode, printable


@dataclass(frozen=True)
class Measurement:
    number: int  # counted from 1
    is_vb: bool
    start: int  # the offset of its protocol
    stop: int  # where it ends, or the file does
    has_stated_length: bool = False  # whether `stop` is the end that the table gives
    uid: int = 0  # the MID in the name that the scanner gives a file
    name: str = ""  # of its protocol. The table also has the patient's name, which is not read

    def __str__(self) -> str:
        """Operators may type a patient's name into that of a protocol, but not of an adjustment."""
        if self.name.startswith("Adj") and self.name.isalnum():
            return f"{self.number} ({self.name})"
        return f"{self.number} (MID {self.uid})" if self.uid else str(self.number)


def read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    """Up to `count` bytes."""
    try:
        file.seek(offset)
        return file.read(count)
    except OSError as error:
        raise InputError(f"the file cannot be read at byte {offset:,}: {error.strerror}") from None


def measurements_of(file: BinaryIO) -> list[Measurement]:
    size = file.seek(0, os.SEEK_END)
    raw = read_at(file, 0, MultiRaidFileHeader.itemsize)
    if any(raw[:4]):  # the length of a protocol, where later versions have 0
        return [Measurement(1, is_vb=True, start=0, stop=size)]
    if len(raw) < MultiRaidFileHeader.itemsize:
        raise InputError("the file is truncated within its table of measurements")
    table = np.frombuffer(raw, MultiRaidFileHeader)[0]
    entries = table["entry"][: table["hdr"]["count_"]]
    measurements = []
    for number, entry in enumerate(entries, start=1):
        start, length = int(entry["off_"]), int(entry["len_"])
        # A file that was saved during the scan states a length of 0.
        following = [int(offset) for offset in entries["off_"] if offset > start]
        stop = start + length if length else min(following, default=size)
        measurement = Measurement(
            number,
            is_vb=False,
            start=min(start, size),
            stop=min(stop, size),
            has_stated_length=length > 0 and stop <= size,
            uid=int(entry["measId_"]),
            name=printable(decode(entry["protName_"].partition(b"\0")[0])),
        )
        measurements.append(measurement)
    return measurements


def chosen(measurements: list[Measurement], number: int | None) -> Measurement:
    """The last one by default: the scanner puts the adjustments before the scan."""
    if number is None:
        return measurements[-1]
    if not 1 <= number <= len(measurements):
        there_are = ", ".join(map(str, measurements))
        raise InputError(f"there is no measurement {number}; the file holds {there_are}")
    return measurements[number - 1]
