"""A scan's images into an output as they are made, so that a run which is stopped keeps them."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..base.errors import InputError, TruncatedInput
from ..base.interrupts import HeldSignals
from ..base.memory import return_memory
from ..base.pacing import Stopped
from ..base.safe_files import NameTaken
from ..formats.completeness import Completeness
from ..formats.output import OutputImage, Sink
from ..formats.targets import Target
from ..pipeline.run import Outcome, PendingMaps, Pipeline
from ..scan.readout import FrameKey

logger = logging.getLogger("pico_recon")

# Each frame strands about one image's worth of freed memory. Pages that are returned must be
# faulted in again, so that is not done for every frame.
_FRAMES_BETWEEN_RETURNS = 16


class NoImage(Exception):
    """There is nothing to write."""

    def __init__(self, frames_failed: bool) -> None:
        self.frames_failed = frames_failed


class Recording:
    """One output. `tell` is given how each frame ends."""

    def __init__(self, target: Target, tell: Callable[[Outcome], None]) -> None:
        self._completeness = Completeness()
        self._destination = replace(target.destination, completeness=self._completeness)
        self._writer, self._tell = target.writer, tell
        self._is_pipe = target.destination.is_pipe
        self._signals = HeldSignals()
        self._has_images = False
        self._frames = 0
        self._without_maps: FrameKey | None = None

    def run(self, document: bytes, start: Callable[[], Pipeline]) -> None:
        """If it is stopped, it closes the output and raises again, with what it kept as the text.

        `document` is the scan's header. `start` is called once the output is known to be usable.
        """
        stop: BaseException | None = None
        with self._signals:
            try:
                with contextlib.ExitStack() as output:
                    with self._signals.let_through():  # a pipe may never get its reader
                        write = output.enter_context(self._writer.open(self._destination, document))
                    stop = self._write_until_stopped(start, write)
                where = "the stream" if self._is_pipe else self._destination.path
                kept = f"{where} has what was finished"
            except NameTaken as error:
                if stop is None:
                    raise
                kept = (
                    f"{self._destination.path} is as it was, and {error.kept} has what was finished"
                )
            except (InputError, OSError) as error:
                if stop is None:
                    raise
                kept = str(error)
            if stop is not None:
                maps = f"the maps of {self._without_maps} and " if self._without_maps else ""
                stop.args = (f"stopped: {maps}any later frames are missing; {kept}",)
                raise stop

    def _write_until_stopped(
        self, start: Callable[[], Pipeline], write: Sink
    ) -> BaseException | None:
        """What stopped it, if anything."""
        steps = self._steps(start)
        while True:
            try:
                with self._signals.let_through():
                    items = next(steps, None)
            except (KeyboardInterrupt, Stopped) as stop:
                if not self._has_images:
                    raise
                logger.info("stopping: what is finished is being saved; stop again to discard it")
                self._completeness.stopped = True
                if self._without_maps:
                    self._completeness.lose(f"{self._without_maps}: no maps: the run was stopped")
                return stop
            if items is None:
                break
            while items:  # none may live until the next frame is made
                self._take(items.pop(0), write)
        if not self._has_images:
            raise NoImage(frames_failed=bool(self._completeness.losses))
        return None

    def _steps(self, start: Callable[[], Pipeline]) -> Iterator[list[OutputImage | Outcome]]:
        """A frame's image is one step, and all its maps are the next."""
        self._pipeline = pipeline = start()
        try:
            for item in pipeline.images():
                yield pipeline.finish(item) if isinstance(item, PendingMaps) else [item]
                del item
        except TruncatedInput as error:  # one more loss
            yield [Outcome(str(error), "image")]

    def _take(self, item: OutputImage | Outcome, write: Sink) -> None:
        if isinstance(item, OutputImage):
            with self._signals.let_through() if self._is_pipe else contextlib.nullcontext():
                write(item)  # to a pipe, this may wait for ever
            self._has_images = True
            self._without_maps = item.frame.key if self._pipeline.makes_maps else None
            return
        if item.lost != "fit":
            self._without_maps = None
        if item.lost:
            self._completeness.lose(item.text)
        if item.failed:
            self._completeness.failed.append(item.failed)
        self._tell(item)
        self._frames += 1
        if self._frames % _FRAMES_BETWEEN_RETURNS == 0:
            return_memory()
