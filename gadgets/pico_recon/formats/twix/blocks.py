"""A measurement's blocks of data: an index of their heads (MDH), and their samples on demand."""

import functools
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from twixtools import mdh_def

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError
from .measurements import Measurement, read_at

_VB_HEAD = np.dtype(mdh_def.VB17_header)  # before every channel
_SCAN_HEAD = np.dtype(mdh_def.Scan_header)  # from VD on, before all the channels
_CHANNEL_HEAD = np.dtype(mdh_def.Channel_header)
_LENGTH_MASK = (1 << 25) - 1  # the higher bits of FlagsAndDMALength are flags
_HEADS_AT_ONCE = 4096

# The index keeps these 46 bytes of each head, and 8 for its offset.
_INDEXED = (
    "EvalInfoMask",
    "SamplesInScan",
    "UsedChannels",
    "CoilSelect",
    "Counter",
    "CenterLin",
    "CenterPar",
)
_ROW = np.dtype([("offset", "<i8"), *((name, _SCAN_HEAD[name]) for name in _INDEXED)])


def bits(*names: str) -> int:
    """The mask of these flags of a head."""
    return sum(1 << int(mdh_def.mask_dict[name]) for name in names)


def flagged(rows: Array, *names: str) -> Array:
    """For each row of an index, whether it has any of these flags."""
    return np.asarray(rows["EvalInfoMask"] & np.uint64(bits(*names)) != 0)


_END, _SYNC = bits("ACQEND"), bits("SYNCDATA")


@dataclass(frozen=True)
class Block:
    head: Any  # a record with the field names of twixtools
    data: Array  # complex64 (channel, sample), in the order of the file
    channel_ids: tuple[int, ...]


class Blocks:
    """`rows` has one row for each whole readout. Sync data, such as the ECG, are left out."""

    def __init__(self, file: BinaryIO, measurement: Measurement, start: int) -> None:
        self._file = file
        self._head = _VB_HEAD if measurement.is_vb else _SCAN_HEAD
        self._channel_head = _VB_HEAD if measurement.is_vb else _CHANNEL_HEAD
        self._before_channels = 0 if measurement.is_vb else _SCAN_HEAD.itemsize
        self.rows, self.is_whole = self._index(measurement, start)

    def read(self, row: Any) -> Block:
        channels, samples = int(row["UsedChannels"]), int(row["SamplesInScan"])
        size = self._size(channels, samples)
        raw = read_at(self._file, int(row["offset"]), size)
        if len(raw) < size:
            raise InputError("the file became shorter while it was read")
        layout = _channel_layout(self._channel_head, samples)
        parts = np.frombuffer(raw, layout, offset=self._before_channels)
        ids = tuple(parts["head"]["ChannelId"].tolist())
        return Block(np.frombuffer(raw, self._head, 1)[0], parts["data"].copy(), ids)

    def _size(self, channels: int, samples: int) -> int:
        """In bytes. The length that a head states is wrong where readouts were packed."""
        return int(self._before_channels + channels * (self._channel_head.itemsize + 8 * samples))

    def _index(self, measurement: Measurement, position: int) -> tuple[Array, bool]:
        """The rows up to the first fault, and whether the measurement's end was reached."""
        # A NumPy record for each head would take several times as long.
        skipped = self._head.fields["EvalInfoMask"][1] - 8
        start = struct.Struct(f"<Ii{skipped}xQHH")
        parts: list[Array] = []
        heads: dict[int, bytes] = {}  # by offset, until they are made into rows
        own_uid = 0
        is_whole = False
        while position + start.size <= measurement.stop:
            head = read_at(self._file, position, self._head.itemsize)
            length, uid, mask, samples, channels = start.unpack_from(head)
            length &= _LENGTH_MASK
            size = length if mask & _SYNC else self._size(channels, samples)
            # Damaged bytes have neither the measurement's ID nor a length that fits.
            is_known = not own_uid or uid in (0, own_uid)
            if mask & _END:
                is_whole = is_known
                break
            if mask & _SYNC:
                is_sound = is_known and size >= start.size
            else:
                is_sound = samples > 0 and channels > 0 and (is_known or length == size)
                if is_sound and not parts and not heads:
                    limits.check("the number of channels", channels, limits.CHANNELS)
                is_sound = is_sound and channels <= limits.CHANNELS
            if not is_sound or position + size > measurement.stop:
                break
            if not mask & _SYNC:
                own_uid = own_uid or uid
                heads[position] = head
            if len(heads) == _HEADS_AT_ONCE:
                parts.append(self._rows(heads))
                limits.check("the number of readouts", len(parts) * len(heads), limits.READOUTS)
                heads.clear()
            position += size
        fills_its_length = measurement.has_stated_length and position == measurement.stop
        return np.concatenate([*parts, self._rows(heads)]), is_whole or fills_its_length

    def _rows(self, heads: dict[int, bytes]) -> Array:
        records = np.frombuffer(b"".join(heads.values()), self._head)
        rows = np.zeros(len(heads), _ROW)
        rows["offset"] = list(heads)
        for name in _INDEXED:
            rows[name] = records[name]
        return rows


@functools.lru_cache(maxsize=8)
def _channel_layout(head: np.dtype[Any], samples: int) -> np.dtype[Any]:
    return np.dtype([("head", head), ("data", "<c8", (samples,))])
