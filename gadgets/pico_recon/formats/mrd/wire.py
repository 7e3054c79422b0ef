"""Readouts from an MRD stream, in each form that Gadgetron sends them.

The `gadgetron` package's reader is not used: it spins when a client drops, and crashes on buckets
with waveforms.
"""

import contextlib
import ctypes
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import ismrmrd
import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...scan.readout import CALIBRATION, CALIBRATION_AND_IMAGING, Readout
from .acquisitions import HEAD, readout_of, readout_shape
from .messages import Message, Source

_SAMPLING_DESCRIPTION_BYTES = 56
_CONFIG_NAME_BYTES = 1024
_TEXTS = 16  # only this many of the latest TEXT messages are kept

_Acquisition = tuple[Any, Array, Array]  # a header record, the samples and the trajectory


@dataclass
class Opening:
    """The messages before the data."""

    config_name: bytes | None = None
    config: bytes | None = None
    header: bytes | None = None  # None if the peer closed without one
    texts: list[bytes] = field(default_factory=list)


class Stream:
    """Reads one MRD stream. `closed` is whether it has reached its CLOSE message."""

    def __init__(self, source: Source) -> None:
        self.closed = False
        self._broken = False
        self._source = source
        self._next: int | None = None

    def opening(self) -> Opening:
        """Read up to and including the header."""
        with self._ending_on_error():
            return self._opening()

    def _opening(self) -> Opening:
        opening = Opening()
        while opening.header is None and not self.closed:
            message = self._identifier()
            if message == Message.CONFIG_NAME:
                opening.config_name = self._source.read(_CONFIG_NAME_BYTES)
            elif message == Message.CONFIG:
                opening.config = self._source.text()
            elif message == Message.TEXT:
                opening.texts = [*opening.texts, self._source.text()][-_TEXTS:]
            elif message == Message.HEADER:
                opening.header = self._source.text()
            elif message == Message.CLOSE:
                self.closed = True
            else:
                raise InputError(
                    f"this is not an MRD stream: message {message} comes before a header"
                )
        return opening

    def texts(self) -> list[bytes]:
        """The TEXT messages that come next."""
        texts: deque[bytes] = deque(maxlen=_TEXTS)
        with self._ending_on_error():
            while (message := self._identifier()) == Message.TEXT:
                texts.append(self._source.text())
        self._next = message
        return list(texts)

    def readouts(self) -> Iterator[Readout | None]:
        """Every readout up to CLOSE, and None whenever the peer pauses."""
        with self._ending_on_error():
            while not (self.closed or self._broken):
                if self._next is None and self._source.waiting():
                    yield None
                yield from self._message(self._identifier())

    @contextlib.contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        """Treat a bad message as the end of a truncated stream.

        The start of the next message cannot be found, but the earlier readouts remain usable.
        """
        try:
            yield
        except InputError as error:
            self._broken = True
            raise TruncatedInput(str(error)) from None

    def _identifier(self) -> int:
        message, self._next = self._next, None
        return self._source.number("H") if message is None else message

    def _message(self, message: int) -> Iterator[Readout]:
        source = self._source
        if message == Message.ACQUISITION:
            head = _array(source, HEAD, 1)[0]
            channels, samples, columns = readout_shape(head)
            trajectory = _array(source, np.float32, samples, columns)
            yield readout_of(head, _array(source, np.complex64, channels, samples), trajectory)
        elif message == Message.BUCKET:
            yield from _bucket(source)
        elif message == Message.BUFFER:
            for _ in range(_count(source)):
                data = _buffer(source)
                yield from _merge(data, _buffer(source) if source.number("B") else [])
        elif message == Message.WAVEFORM:
            size = ctypes.sizeof(ismrmrd.WaveformHeader)
            head = ismrmrd.WaveformHeader.from_buffer_copy(source.read(size))
            limits.check("the number of waveform channels", head.channels, 4 * limits.CHANNELS)
            source.skip(4 * head.channels * head.number_of_samples)
        elif message == Message.TEXT:
            source.text()
        elif message == Message.CLOSE:
            self.closed = True
        elif message == Message.IMAGE:
            raise InputError("the stream holds images, not raw data; send the acquisitions")
        else:
            raise InputError(f"the stream holds a message of unknown type {message}")


def _array(source: Source, dtype: Any, *shape: int) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(source.read(size), dtype).reshape(shape)


def _count(source: Source) -> int:
    count = source.number("Q")
    limits.check("the number of items in a message", count, limits.READOUTS)
    return count


def _bucket(source: Source) -> list[Readout]:
    """The readouts of Gadgetron's AcquisitionBucket, which opens with 13 counts and lengths."""
    sizes = _array(source, np.uint64, 13).tolist()
    counts = sizes[0], sizes[4]  # of the imaging and of the calibration readouts
    waveform_bytes = sizes[11] + sizes[12]
    limits.check("the number of readouts in a bucket", max(counts), limits.READOUTS)
    limits.check("a bucket's length in bytes", sum(sizes), limits.MESSAGE_BYTES)
    bundles = []
    for count in counts:
        heads = _array(source, HEAD, count)
        shapes = [readout_shape(head) for head in heads]
        trajectories = [
            _array(source, np.float32, samples, columns) for _, samples, columns in shapes
        ]
        data = [_array(source, np.complex64, channels, samples) for channels, samples, _ in shapes]
        bundles.append(list(zip(heads, data, trajectories, strict=True)))
        for _ in range(9 * _count(source)):  # statistics: nine sets of counters for each space
            source.skip(2 * _count(source))
    source.skip(waveform_bytes)
    return _merge(*bundles)


def _merge(data: list[_Acquisition], calibration: list[_Acquisition]) -> list[Readout]:
    """Gadgetron files a line that both calibrates and images twice; it must count once."""
    seen = {head.tobytes() for head, _, _ in data}
    extra = []
    for head, samples, trajectory in calibration:
        if head.tobytes() not in seen:
            flagged = head.copy()
            flagged["flags"] = (int(head["flags"]) & ~CALIBRATION_AND_IMAGING) | CALIBRATION
            extra.append((flagged, samples, trajectory))
    ordered = sorted(extra + data, key=lambda acquisition: int(acquisition[0]["scan_counter"]))
    return [readout_of(*acquisition) for acquisition in ordered]


def _block(source: Source, dtype: Any, rank: int) -> Array:
    """An array that is preceded by its dimensions, which are stored fastest first."""
    count = source.number("Q")
    if count > rank:
        raise InputError(f"a buffer holds an array of {count} dimensions, not {rank}")
    shape = _array(source, np.uint64, count).tolist()[::-1] or [0]
    limits.check("a buffer's size along one axis", max(shape), limits.READOUT_SAMPLES)
    limits.check("a buffer's size", math.prod(n or 1 for n in shape), limits.MESSAGE_BYTES)
    return _array(source, dtype, *[1] * (rank - len(shape)), *shape)


def _buffer(source: Source) -> list[_Acquisition]:
    data = _block(source, np.complex64, 7)  # (location, s, n, channel, z, y, x)
    trajectories = _block(source, np.float32, 7) if source.number("B") else None
    weights = _block(source, np.float32, 6) if source.number("B") else None
    heads = _block(source, HEAD, 5)
    source.skip(_SAMPLING_DESCRIPTION_BYTES)
    lines = (*data.shape[:3], *data.shape[4:])
    if heads.shape != lines[:5] or any(
        a is not None and a.shape[:6] != lines for a in (trajectories, weights)
    ):
        raise InputError("the data, headers and trajectory of a buffer differ in shape")
    limits.check("the number of channels", data.shape[3], limits.CHANNELS)
    if trajectories is None:
        trajectories = np.zeros((*lines, 0), np.float32)
    elif weights is not None:
        trajectories = np.concatenate([trajectories, weights[..., None]], axis=-1)
    data = np.moveaxis(data, 3, 5)
    places = map(tuple, np.argwhere(heads["number_of_samples"] > 0))
    return [_buffered(heads[place], data[place], trajectories[place]) for place in places]


def _buffered(head: Any, data: Array, trajectory: Array) -> _Acquisition:
    """BucketToBufferGadget drops discarded samples, but leaves the header as it was."""
    if data.shape[1] != head["number_of_samples"]:
        head = head.copy()
        head["number_of_samples"], head["center_sample"] = data.shape[1], data.shape[1] // 2
        head["discard_pre"] = head["discard_post"] = 0
    return head, data, trajectory
