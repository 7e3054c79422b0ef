"""Frames in any order, each with the coil maps that it has when the whole scan is made in order.

A frame may take the coil maps of an earlier one of its slice, and it takes their phase. So the
images of a slice are made in the file's order, skipped ones too, though without their maps. A frame
remembers the calibration that it found for as long as it lives, and so can be made again.
"""

import contextlib
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from ..base.arrays import fingerprint
from ..base.notices import Code
from ..formats.arrays.on_grid import GridArray
from ..recon.cache import Cache
from ..recon.interface import SharedVariance
from ..recon.maps_job import MapsJob
from ..recon.reconstructor import check_regions
from ..recon.results import ImageResult
from .request import Request
from .source import FileFrame, Source

_HISTORIES = 8  # for each file: a loop over its frames may try this many methods or values of λ

Made = list[tuple[ImageResult, MapsJob | None]]  # for each of a frame's outputs


class History:
    """One file, as `recon` goes through it with one method."""

    def __init__(self) -> None:
        self._cache = Cache()
        self._latest: dict[int | None, int] = {}  # the index of each chain's last frame so far
        self._found: WeakKeyDictionary[FileFrame, Cache] = WeakKeyDictionary()

    def can_make(self, read: FileFrame, request: Request) -> bool:
        """Not so for the copy of a frame that it has passed."""
        return read in self._found or read._index > self._last_before(read, request)

    def image(self, read: FileFrame, request: Request) -> Made:
        frame = request.applied_to(read)
        check_regions(frame, request.settings)  # a refusal must not count as the frame's turn
        # The first frame also decides how given coil maps are compressed, and where they end.
        coils = request.settings.coils
        is_changed = request.coil_maps is not None and (coils.virtual or coils.support == "object")
        if frame.calibration_id[0] is None and not is_changed:
            return request.reconstructor(self._cache).images(frame)
        if read in self._found:
            return request.reconstructor(self._found[read].as_found_by(frame)).images(frame)
        for index in self._skipped(read, request):
            for earlier in read._source.up_to(index):
                # Other slices that are in use move on too, or each would read the file again.
                is_in_use = _chain(earlier, earlier._index, request) in self._latest
                if earlier._index == index or (is_in_use and self._is_next(earlier, request)):
                    self._pass(earlier, request)
        return self._next(read, request)

    def _next(self, read: FileFrame, request: Request, with_regions: bool = True) -> Made:
        self._latest[_chain(read, read._index, request)] = read._index
        frame = request.applied_to(read, with_regions)
        self._found[read] = self._cache.as_found_by(frame)
        return request.reconstructor(self._cache).images(frame)

    def _pass(self, read: FileFrame, request: Request) -> None:
        """For its coil maps alone, which the user's function has no part in."""
        if own := request.own_method:
            request = replace(request, own_method=replace(own, function=_adjoint))
        with contextlib.suppress(Exception):  # it is that frame's loss, as in `recon`
            self._next(read, request, with_regions=False)

    def _last_before(self, read: FileFrame, request: Request) -> int:
        return self._latest.get(_chain(read, read._index, request), -1)

    def _skipped(self, read: FileFrame, request: Request) -> list[int]:
        chain = _chain(read, read._index, request)
        between = range(self._last_before(read, request) + 1, read._index)
        return [index for index in between if _chain(read, index, request) == chain]

    def _is_next(self, read: FileFrame, request: Request) -> bool:
        return read._index > self._last_before(read, request) and not self._skipped(read, request)


def _chain(read: FileFrame, index: int, request: Request) -> int | None:
    """Equal for frames of the file that build on each other. None for one that failed."""
    number = read._source.slices[index]
    return number if request.needs_calibration or number is None else 0


def _adjoint(kspace: Any, encoding: Any) -> Any:
    return encoding.adjoint(kspace)


@dataclass
class _Histories:
    recent: dict[Hashable, History] = field(default_factory=dict)  # the latest in use is the last
    lock: threading.Lock = field(default_factory=threading.Lock)


_of_files: WeakKeyDictionary[Source, _Histories] = WeakKeyDictionary()
_of_groups: WeakKeyDictionary[FileFrame, tuple[Hashable, object, Made]] = WeakKeyDictionary()


def image_in_scan(read: FileFrame, request: Request) -> Made:
    """As `Reconstructor.images` gives it after all the earlier frames of the file."""
    if read._group is None:
        return _made(read, request)
    # Simultaneous slices are solved once for a loop over them.
    asked = _identity(request), request.settings
    latest = _of_groups.get(read._group)
    if latest is None or latest[0] != asked or latest[1] is not request.new_labels:
        latest = _of_groups[read._group] = asked, request.new_labels, _made(read._group, request)
    image, job = latest[2][read._output]
    return [(replace(image, image=image.image.copy()), job)]


def _made(read: FileFrame, request: Request) -> Made:
    histories, key = _of_files.setdefault(read._source, _Histories()), _identity(request)
    with histories.lock:
        history = histories.recent.pop(key, None)
        if history is None or not history.can_make(read, request):
            history = History()
        histories.recent[key] = history
        if len(histories.recent) > _HISTORIES:
            del histories.recent[next(iter(histories.recent))]
        try:
            made = history.image(read, request)
        except KeyboardInterrupt:  # the cache may lack what `recon` would have
            del histories.recent[key]
            raise
    return [_as_requested(image, job, request) for image, job in made]


def _as_requested(
    image: ImageResult, job: MapsJob | None, request: Request
) -> tuple[ImageResult, MapsJob | None]:
    if request.has_new_maps:  # they are meant for this frame, whichever slice it is
        warnings = tuple(w for w in image.warnings if w.code is not Code.COIL_MAPS_SHARED)
        image = replace(image, warnings=warnings)
    if job and request.own_method:  # a function of this name may compute something else by now
        job = replace(job, made=replace(job.made, shared=SharedVariance(0)))
    return image, job


def _identity(request: Request) -> Hashable:
    """Equal for requests that find the same coil maps."""
    settings = request.settings.with_method("") if request.own_method else request.settings
    maps, new_maps = request.coil_maps if request.has_new_maps else None, None
    if isinstance(maps, GridArray):
        assert maps.affine is not None
        new_maps = fingerprint(maps.values, maps.affine)
    elif maps is not None:
        new_maps = fingerprint(maps)
    return settings.recon, settings.coils, settings.field_map, settings.device, new_maps
