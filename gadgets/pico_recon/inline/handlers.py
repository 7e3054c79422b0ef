"""What the server does with one connection, from Gadgetron or from a client."""

import threading
from collections.abc import Iterator

from ..base.errors import InputError
from ..formats.mrd.messages import Source, Write
from ..formats.mrd.wire import Stream
from ..pipeline import Pipeline
from ..scan.header import parse_header
from ..scan.readout import AUXILIARY, NOISE, Readout
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from .noise_memory import NoiseMemory
from .peer_settings import peer_settings
from .replies import ChainReplies, ClientReplies, Replies
from .session import answer, reporting
from .spool import Spool


class Handlers:
    """At most `max_scans` connections compute at a time; the others are read meanwhile."""

    def __init__(self, settings: Settings, max_scans: int) -> None:
        self._settings = settings
        self._turns = threading.Semaphore(max_scans)
        self._noise = NoiseMemory()

    def chain(self, spool: Spool, write: Write) -> None:
        """The far end of Gadgetron's <connect>."""
        stream, replies = Stream(Source(spool.read, spool.waiting)), ChainReplies(write)
        with reporting(stream, spool, replies):
            opening = stream.opening()
            if opening.config_name is not None:
                raise InputError("a client reached a server for Gadgetron; add --standalone")
            if opening.header is not None:
                settings, warnings = peer_settings(self._settings, None, opening.config, [])
                scan = Scan(parse_header(opening.header), stream.readouts(), None, True)
                self._answer(scan, settings, warnings, replies)

    def client(self, spool: Spool, write: Write) -> None:
        """Plain MRD, with nothing upstream."""
        stream, replies = Stream(Source(spool.read, spool.waiting)), ClientReplies(write)
        with reporting(stream, spool, replies):
            opening = stream.opening()
            if opening.header is None:
                return
            header = parse_header(opening.header)
            texts = [*opening.texts, *stream.texts()]
            own = NoiseScan(header)
            readouts = _copying_noise(stream, own)
            try:
                settings, warnings = peer_settings(
                    self._settings, opening.config_name, opening.config, texts
                )
            except InputError:
                # A noise scan comes with a configuration name of its own, and needs no settings.
                if any(r is not None and not r.has(NOISE | AUXILIARY) for r in readouts):
                    raise
            else:
                scan = Scan(header, readouts, earlier_noise=self._noise.recall(header))
                self._answer(scan, settings, warnings, replies)
            finally:
                self._noise.remember(own)

    def _answer(
        self, scan: Scan, settings: Settings, warnings: list[str], replies: Replies
    ) -> None:
        answer(Pipeline(scan, settings, turn=self._turns), replies, warnings)


def _copying_noise(stream: Stream, noise: NoiseScan) -> Iterator[Readout | None]:
    for readout in stream.readouts():
        if readout is not None and readout.has(NOISE):
            noise.add(readout)
        yield readout
