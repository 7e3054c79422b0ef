"""Images first: who may compute, across all the scans of a process.

Each scan has two threads. One reads and makes images. The other makes the maps in frame order, and
pauses at its next checkpoint whenever the first thread of any scan has something to do.
"""

import contextlib
import contextvars
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator

from ..base import pacing
from ..base.memory import host_memory
from ..formats.output import OutputImage
from ..pipeline.run import Outcome, PendingMaps, Pipeline
from ..recon.interface import SharedVariance

WAITING_BYTES = 1 << 30  # of one scan: 60 slices of 256² with 32 coils, or 600 repetitions
_SHARE_OF_FREE = 0.25
_POLL = 0.1  # seconds

Send = Callable[[OutputImage | Outcome], None]


class Scheduler:
    """At most `max_scans` scans make an image at a time, and as many sample their maps."""

    def __init__(self, max_scans: int) -> None:
        self._right_of_way = pacing.RightOfWay()
        self._image_slots = threading.Semaphore(max_scans)
        self._map_slots = threading.Semaphore(max_scans)

    def run(self, pipeline: Pipeline, send: Send, stop: threading.Event) -> None:
        """Both threads call `send`. Raises `Stopped` soon after `stop` is set."""
        waiting = WaitingMaps()
        failures: list[BaseException] = []

        def make_maps() -> None:
            try:
                with pacing.Work(stop, yields_to=self._right_of_way):
                    self._make_maps(pipeline, waiting, send)
            except BaseException as error:
                failures.append(error)
                stop.set()

        thread = threading.Thread(
            target=contextvars.copy_context().run, args=(make_maps,), daemon=True
        )
        try:
            with pacing.Work(stop, takes=self._right_of_way):
                thread.start()
                self._make_images(pipeline, waiting, send)
        finally:
            waiting.end()  # the whole frames of a broken scan still get their maps
            thread.join()
            if failures:
                raise failures[0]

    def _make_images(self, pipeline: Pipeline, waiting: "WaitingMaps", send: Send) -> None:
        for item in pipeline.images(lambda: pacing.holding(self._image_slots)):
            if isinstance(item, PendingMaps):
                waiting.put(item)
            else:
                send(item)

    def _make_maps(self, pipeline: Pipeline, waiting: "WaitingMaps", send: Send) -> None:
        for pending in waiting:
            pacing.checkpoint()
            # An exact map is not to wait for the minutes that other scans may sample.
            with (
                contextlib.nullcontext()
                if pending.job.is_quick
                else pacing.holding(self._map_slots)
            ):
                items = pipeline.finish(pending)
            for item in items:
                send(item)


class WaitingMaps:
    """The frames of one scan whose maps are due, the one in work included, in bounded memory."""

    def __init__(self) -> None:
        self._limit = min(WAITING_BYTES, _SHARE_OF_FREE * host_memory())
        self._changed = threading.Condition()
        self._frames: deque[PendingMaps] = deque()
        self._sharers: Counter[SharedVariance] = Counter()
        self._nbytes = 0
        self._ended = False

    def put(self, pending: PendingMaps) -> None:
        """Past the limit, this waits for the maps to catch up. The input waits in the spool."""
        job = pending.job
        with self._changed:
            self._frames.append(pending)
            self._nbytes += job.own_bytes + (0 if self._sharers[job.shared] else job.shared.nbytes)
            self._sharers[job.shared] += 1
            self._changed.notify_all()
            while self._nbytes > self._limit and len(self._frames) > 1:
                pacing.checkpoint()
                with pacing.waiting():
                    self._changed.wait(_POLL)

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def __iter__(self) -> Iterator[PendingMaps]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._frames or self._ended)
                if not self._frames:
                    return
            yield self._frames[0]
            self._remove_first()

    def _remove_first(self) -> None:
        with self._changed:
            job = self._frames.popleft().job
            self._nbytes -= job.own_bytes
            self._sharers[job.shared] -= 1
            if not self._sharers[job.shared]:
                del self._sharers[job.shared]
                self._nbytes -= job.shared.nbytes
            self._changed.notify_all()
