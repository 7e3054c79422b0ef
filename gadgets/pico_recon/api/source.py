"""A raw file's frames as `read` gives them, and the file, in which they can be found again."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..base.arrays import Array, Shape
from ..base.errors import InputError, TruncatedInput, describe
from ..base.lazy import lazy_property
from ..encoding.frame import Frame
from ..formats.output import FrameLabel
from ..formats.readers import open_scan
from ..pipeline.frames import NO_IMAGING, ScanFrames
from ..pipeline.inputs import Inputs
from ..pipeline.places import SlicePlaces, grid_of
from ..pipeline.subspace import Group
from ..scan.header import Limit
from ..scan.readout import FrameKey
from ..settings import Settings
from . import layout
from .origin import Document, Origin


@dataclass(frozen=True, eq=False, repr=False)
class FileFrame:
    """One slice or volume of a raw file, at one echo and time. Its arrays are read-only.

    Attributes:
        kspace: Complex, for the file's channels, after averaging, the removal of readout
            oversampling and EPI's corrections. Cartesian: (coil, [z,] y, x), centred at n // 2,
            zero where not sampled, and with embedded calibration lines. Along a trajectory:
            (coil, readout, sample), or (coil, 1, sample) if the readouts differ in length.
        mask: ([z,] y, x), True at the Cartesian samples that make the image. Else None.
        trajectory: (readout, sample, 2 or 3): kx, ky[, kz] in cycles per voxel. Else None.
        weights: (readout, sample), if the file has density weights. Else None.
        shape: ([z,] y, x) of the encoded view. With phase oversampling, the image is its centre.
        noise_covariance: (coil, coil), E[n nᴴ] of one sample of `kspace`.
        counters: Such as {"slice": 0, "contrast": 1, "repetition": 0, "phase": 0, "set": 0}.
        error: None, or why the frame could not be read. Its arrays and `reconstruct` then raise
            InputError.

    With a basis, it holds all the frames that the basis spans. `kspace`, `mask`, `trajectory` and
    `weights` then have those first, and the rest is the first one's. Simultaneous slices are a
    frame each, whose `kspace` holds them all.
    """

    _source: "Source"
    _index: int  # among the file's frames
    _key: FrameKey
    _prepared: tuple[FrameLabel, Frame] | None
    error: str | None = None
    _parts: tuple[tuple[FrameLabel, Frame], ...] = ()  # the frames that a basis spans
    _group: "FileFrame | None" = None  # of a simultaneous slice: all of them, as they are solved
    _output: int = 0  # its place among them
    _slices: tuple[FrameKey, ...] = ()  # of such a group

    @lazy_property
    def kspace(self) -> Any:
        return self._of_each(layout.samples_of)

    @lazy_property
    def mask(self) -> Any:
        return self._of_each(layout.mask_of)

    @lazy_property
    def trajectory(self) -> Any:
        return self._of_each(layout.trajectory_of)

    @lazy_property
    def weights(self) -> Any:
        return self._of_each(layout.weights_of)

    @lazy_property
    def noise_covariance(self) -> Any:
        return _read_only(layout.covariance_of(self._frame))

    @property
    def shape(self) -> Shape:
        return layout.shape_of(self._frame)

    @property
    def counters(self) -> dict[str, int]:
        return self._key.counters

    @property
    def _frame(self) -> Frame:
        return prepared(self)[1]

    def _of_each(self, array_of: Callable[[Frame], Array | None]) -> Any:
        if not self._parts:
            return _read_only(array_of(self._frame))
        arrays = [one for _, frame in self._parts if (one := array_of(frame)) is not None]
        if len({one.shape for one in arrays}) > 1:
            raise InputError("the frames differ in their readouts; read them without the basis")
        return _read_only(np.stack(arrays) if len(arrays) == len(self._parts) else None)

    def __repr__(self) -> str:
        if self.error:
            return f"<frame of {self._key}: {self.error}>"
        kspace = self._frame.kspace
        factor, size = kspace.sampling.acceleration, "×".join(map(str, self.shape))
        sampling = f"R = {factor:.3g}" if factor else f"{kspace.data.shape[1]} samples on a path"
        return f"<frame of {self._key}: {len(kspace.data)}-channel, {size}, {sampling}>"


def _as_users_see_it(frame: FileFrame) -> list[FileFrame]:
    def one_slice(number: int, key: FrameKey) -> FileFrame:
        own = frame._parts[number] if frame._parts else None
        return FileFrame(frame._source, frame._index, key, own, frame.error, (), frame, number)

    return [one_slice(number, key) for number, key in enumerate(frame._slices)] or [frame]


def prepared(frame: FileFrame) -> tuple[FrameLabel, Frame]:
    if frame._prepared is None:
        raise InputError(f"{frame._key}: {frame.error}")
    return frame._prepared


def _read_only(values: Array | None) -> Any:
    """`reconstruct(frame)` would not see a change."""
    if values is not None:
        values.flags.writeable = False
    return values


def frames_of(path: Path, inputs: Inputs) -> Iterator[FileFrame]:
    """The file is opened at once, so that a fault shows at the call."""
    source = Source(path, inputs)
    frames = source.frames()
    next(frames)
    return frames  # type: ignore[return-value]


class Source:
    """One reading of a file. It keeps no frame alive."""

    def __init__(self, path: Path, inputs: Inputs) -> None:
        self.path, self.inputs = path, inputs
        self.slices: list[int | None] = []  # of the frames so far; None for one that failed
        self.places = SlicePlaces()
        self.slice_limits: dict[int, Limit | None] = {}  # by encoding space
        self.held: WeakValueDictionary[int, FileFrame] = WeakValueDictionary()  # by the caller
        self._version = _version(path)
        self._second_reading: tuple[int, Iterator[FileFrame]] | None = None  # and its next index

    def frames(self) -> Iterator[FileFrame | None]:
        """None first, once the file is open."""
        with open_scan(self.path, self.inputs.options) as scan:
            frames = self.inputs.pipeline(scan).frames
            self.header, self.document = frames.header, Document(scan.document)
            self.has_calibration = frames.needs_calibration
            yield None
            try:
                groups = map(self._noted, self._prepared(frames))
                yield from itertools.chain.from_iterable(map(_as_users_see_it, groups))
            except TruncatedInput as error:
                if not self.slices:
                    raise
                warnings.warn(str(error), stacklevel=2)  # an error would cost `list` every frame
        if not self.slices:
            raise InputError(f"there is no frame in {self.path}: {NO_IMAGING}")

    def up_to(self, index: int) -> Iterator[FileFrame]:
        """An earlier frame. If the caller has dropped it, those that are read on the way too."""
        if frame := self.held.get(index):
            yield frame
            return
        if self._version is None or self._version != _version(self.path):
            raise InputError(
                "this frame takes its coil maps or its phase from earlier ones that were skipped, "
                f"and {self.path} has changed or cannot be read again; keep them with "
                "list(read(...)), or reconstruct each in turn"
            )
        reading, self._second_reading = self._second_reading, None  # it ends if it is interrupted
        start, frames = reading if reading and reading[0] <= index else (0, self._again())
        for frame in itertools.islice(frames, index + 1 - start):
            yield self.held.get(frame._index, frame)
        self._second_reading = index + 1, frames

    def origins_of(self, frame: FileFrame, settings: Settings) -> list[Origin]:
        """That of the frame, or of each that its basis spans."""
        parts = frame._parts or [prepared(frame)]
        return [
            Origin(label, self.header, self.document, settings, (self.path,)) for label, _ in parts
        ]

    def _again(self) -> Iterator[FileFrame]:
        with open_scan(self.path, self.inputs.options) as scan:
            yield from self._prepared(self.inputs.pipeline(scan).frames)

    def _prepared(self, frames: ScanFrames) -> Iterator[FileFrame]:
        indices = itertools.count()

        def prepare(group: Group) -> FileFrame:
            index, key = next(indices), group[0][0].key
            are_slices = frames.header.multiband.factor > 1
            slices = tuple(raw.key for raw, _ in group) if are_slices else ()
            try:
                labels, frame, each = frames.prepare_group(group)
            except Exception as error:  # one bad frame must not cost the others
                return FileFrame(self, index, key, None, describe(error), _slices=slices)
            self.slice_limits[key.encoding] = frames.slices(key.encoding)
            parts = tuple(zip(labels, each, strict=True)) if frame.basis or slices else ()
            return FileFrame(self, index, key, (labels[0], frame), _parts=parts, _slices=slices)

        return map(prepare, frames.groups())  # unlike a loop, it holds no readouts meanwhile

    def _noted(self, frame: FileFrame) -> FileFrame:
        self.held[frame._index] = frame
        self.slices.append(None if frame.error else frame._key.slice)
        for one in _as_users_see_it(frame):
            if one._prepared:
                self.places.is_taken(grid_of(*one._prepared), one._key.slice)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        """In another process, earlier frames are read again."""
        return self.__dict__ | {"held": None, "_second_reading": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, held=WeakValueDictionary())


def _version(path: Path) -> tuple[int, int] | None:
    """None for a pipe, or for a file that is gone."""
    if str(path) == "-" or not path.is_file():
        return None
    status = path.stat()
    return status.st_size, status.st_mtime_ns
