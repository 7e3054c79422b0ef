"""One scan on a connection, through the pipeline and back."""

import contextlib
import logging
import threading
from collections.abc import Iterator, Sequence

from ..base import pacing
from ..base.errors import InputError, describe
from ..formats.mrd.images import image_message
from ..formats.mrd.messages import Source
from ..formats.mrd.wire import Stream
from ..formats.output import IMAGE, NOISE, OutputImage
from ..pipeline.run import Outcome, Pipeline
from .peer import Peer
from .replies import Replies
from .scheduler import Scheduler

logger = logging.getLogger(__name__)


class Session:
    def __init__(self, peer: Peer, replies: Replies, scheduler: Scheduler) -> None:
        self.stream = Stream(Source(peer.spool.read, peer.spool.waiting))
        self._peer = peer
        self._replies = replies
        self._scheduler = scheduler
        self._pipeline: Pipeline | None = None
        self._unsent_warnings: list[str] = []
        self._lock = threading.Lock()
        self._images = 0
        self._maps = 0
        self._readouts_dropped = 0
        self._has_failed = False

    def answer(self, pipeline: Pipeline, warnings: Sequence[str] = ()) -> None:
        """`warnings` on the settings come before the first result: a noise scan needs none."""
        self._pipeline = pipeline
        self._unsent_warnings = list(warnings)
        self._scheduler.run(pipeline, self._send, self._peer.gone)

    def warn(self, text: str) -> None:
        self._replies.log(logging.WARNING, text)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Whatever fails inside reaches the peer as a message, once it has sent everything."""
        try:
            try:
                yield
            except Exception as error:
                logger.debug("the scan failed", exc_info=True)
                if self._peer.gone.is_set():
                    raise
                self._has_failed = True
                self._replies.log(logging.ERROR, describe(error))
            self._read_to_the_end()
            if self._peer.disk_warning:
                self._replies.tell(logging.WARNING, self._peer.disk_warning)
            self._replies.finish()
        except (pacing.Stopped, Exception) as error:
            cause = f" ({describe(error)})" if isinstance(error, Exception) else ""
            logger.warning("the peer has gone, so its work is stopped%s", cause)
            self._peer.gone.set()
        finally:
            if self._peer.has_opened or self._has_failed:
                logger.info("%s", self._tally())

    def _read_to_the_end(self) -> None:
        with contextlib.suppress(InputError):
            for readout in self.stream.readouts():
                if readout is not None:
                    self._readouts_dropped += 1
        if not self.stream.closed:
            self._peer.discard()

    def _send(self, item: OutputImage | Outcome) -> None:
        with self._lock:
            warnings, self._unsent_warnings = self._unsent_warnings, []
        for warning in warnings:
            self.warn(warning)
        if isinstance(item, Outcome):
            for level, text in item.messages():
                self._replies.log(level, text)
            return
        self._peer.write(image_message(item))
        if item.series is IMAGE:
            self._images += 1
        elif item.series is NOISE:  # a frame's maps come together
            self._maps += 1

    def _tally(self) -> str:
        readouts = frames = maps_due = 0
        if pipeline := self._pipeline:
            readouts, frames = pipeline.frames.readouts_received, pipeline.frames_begun
            maps_due = frames if pipeline.makes_maps else 0
        line = (
            f"the scan has ended: received {self._peer.bytes_received / 1e6:.1f} MB, and read "
            f"{readouts} readouts in {frames} frames; sent {self._images} images and {self._maps} "
            f"sets of maps; lost {frames - self._images} images and {maps_due - self._maps} sets "
            "of maps"
        )
        if self._readouts_dropped:
            line += f", and {self._readouts_dropped} readouts that came after an error"
        if unread := self._peer.bytes_received - self._peer.spool.bytes_read:
            line += f", and all that was in {unread:,} bytes that were never read"
        return line
