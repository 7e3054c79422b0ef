"""What is done with one connection, from Gadgetron or from a client."""

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..base.arrays import Array
from ..base.compute import return_gpu_memory
from ..base.errors import InputError
from ..formats.mrd.header import parse_header
from ..formats.mrd.wire import Stream
from ..formats.pulseq import scan as pulseq
from ..pipeline.run import Pipeline
from ..recon.own.method import OwnMethod
from ..scan.readout import AUXILIARY, NOISE, Readout
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import INLINE, Settings
from ..settings_files import with_properties
from .field_map_memory import FieldMapMemory
from .noise_memory import NoiseMemory
from .peer import Peer
from .peer_settings import peer_settings
from .replies import ChainReplies, ClientReplies
from .scheduler import Scheduler
from .session import Session


def execute(peer: Peer, config: bytes, header: bytes) -> None:
    """Gadgetron's <execute>: a process for this scan alone, which has read the header already."""
    peer.has_opened = True
    session = Session(peer, ChainReplies(peer.write), Scheduler(max_scans=1))
    with session.reporting():
        settings = with_properties(INLINE, config)
        scan = Scan(
            parse_header(header),
            session.stream.readouts(),
            after_noise_adjust=True,
            document=header,
        )
        # Not a property of the chain, since a client may send Gadgetron a chain of its own.
        folder = os.environ.get("PICO_RECON_SEQUENCES")
        session.answer(Pipeline(_with_sequence(scan, Path(folder) if folder else None), settings))
        if settings.field_map.keep:
            session.warn("no field map is kept: that needs pico-recon serve, and <connect>")


def _with_sequence(scan: Scan, folder: Path | None) -> Scan:
    sequence = pulseq.sequence_for(scan.document, None, folder)
    return pulseq.completed(scan, sequence, pulseq.FOR_A_SERVER)


class Handlers:
    """The two kinds of server, whose connections share one scheduler."""

    def __init__(
        self,
        settings: Settings,
        max_scans: int,
        own_method: OwnMethod | None = None,
        basis: Array | None = None,
        sequences: Path | None = None,
    ) -> None:
        self._settings = settings
        self._own_method = own_method
        self._basis = basis
        self._sequences = sequences
        self._scheduler = Scheduler(max_scans)
        self._noise = NoiseMemory()
        self._field_maps = FieldMapMemory()
        self._open_connections = 0
        self._lock = threading.Lock()

    def chain(self, peer: Peer) -> None:
        """The far end of Gadgetron's <connect>."""
        with self._busy():
            self._chain(peer)

    def client(self, peer: Peer) -> None:
        """Plain MRD, with nothing upstream."""
        with self._busy():
            self._client(peer)

    @contextlib.contextmanager
    def _busy(self) -> Iterator[None]:
        """The last connection to end hands the GPU's memory back. Its scan must be out of scope."""
        with self._lock:
            self._open_connections += 1
        try:
            yield
        finally:
            with self._lock:
                self._open_connections -= 1
                is_idle = not self._open_connections
            if is_idle:
                return_gpu_memory()

    def _chain(self, peer: Peer) -> None:
        session = Session(peer, ChainReplies(peer.write), self._scheduler)
        with session.reporting():
            opening = session.stream.opening()
            if opening.config_name is not None:
                raise InputError("a client reached a server for Gadgetron; add --standalone")
            if opening.header is None:
                return
            peer.has_opened = True
            settings, warnings = peer_settings(self._settings, None, opening.config, [])
            header = parse_header(opening.header)
            scan = Scan(
                header, session.stream.readouts(), after_noise_adjust=True, document=opening.header
            )
            self._answer(session, scan, settings, warnings, None)

    def _client(self, peer: Peer) -> None:
        session = Session(peer, ClientReplies(peer.write), self._scheduler)
        with session.reporting():
            opening = session.stream.opening()
            if opening.header is None:
                return
            peer.has_opened = True
            header = parse_header(opening.header)
            texts = [*opening.texts, *session.stream.texts()]
            own = NoiseScan(header)
            readouts = self._remembering_noise(session.stream, own)
            try:
                settings, warnings = peer_settings(
                    self._settings, opening.config_name, opening.config, texts
                )
            except InputError:
                # A noise scan may come with parameters of its own, and needs no settings.
                if any(r is not None and not r.has(NOISE | AUXILIARY) for r in readouts):
                    raise
                return
            dependency = self._noise.recall(header)
            scan = Scan(header, readouts, document=opening.header)
            self._answer(session, scan, settings, warnings, dependency)

    def _answer(
        self,
        session: Session,
        scan: Scan,
        settings: Settings,
        warnings: Sequence[str],
        noise: NoiseScan | None,
    ) -> None:
        earlier = self._field_maps.recall(scan.header)
        pipeline = Pipeline(
            _with_sequence(scan, self._sequences),
            settings,
            dependency=noise,
            earlier_field=earlier,
            own_method=self._own_method,
            basis=self._basis,
        )
        session.answer(pipeline, warnings)
        if not (settings.field_map.keep and pipeline.frames_begun):
            return
        try:
            # If this scan gives no field map, the one that it was to replace is out of date.
            self._field_maps.forget(scan.header)
            self._field_maps.remember(scan.header, pipeline.frames.field_maps.dual_echo.slabs())
        except InputError as error:
            session.warn(f"no field map is kept: {error}")

    def _remembering_noise(self, stream: Stream, noise: NoiseScan) -> Iterator[Readout | None]:
        try:
            for readout in stream.readouts():
                if readout is not None and readout.has(NOISE):
                    noise.add(readout)
                yield readout
        finally:
            self._noise.remember(noise)
