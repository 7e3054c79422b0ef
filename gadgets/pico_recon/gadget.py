"""The Gadgetron door: <execute name="pico_recon.gadget" target="PicoGadget" type="python"/>."""

from gadgetron.external.connection import Connection

from .base.limits import IDLE_SECONDS
from .formats.mrd.messages import Source, Write
from .inline.replies import ChainReplies
from .inline.spool import Spool
from .settings import INLINE
from .settings_files import with_properties

__all__ = ["PicoGadget"]


class PicoGadget:
    """Gadgetron starts one process for each scan, and hands it the connection."""

    def handle(self, connection: Connection) -> None:
        # The package's own reader spins when the peer drops, and crashes on some buckets.
        socket = connection.socket.socket
        spool = Spool(socket, IDLE_SECONDS)
        try:
            _reconstruct(
                connection.raw_bytes.config, connection.raw_bytes.header, spool, socket.sendall
            )
        finally:
            spool.close()  # the package then sends CLOSE


def _reconstruct(config: bytes, header: bytes, spool: Spool, write: Write) -> None:
    # The scan is read while torch loads.
    from .formats.mrd.wire import Stream
    from .inline.session import answer, reporting
    from .pipeline import Pipeline
    from .scan.header import parse_header
    from .scan.scan import Scan

    stream, replies = Stream(Source(spool.read, spool.waiting)), ChainReplies(write)
    with reporting(stream, spool, replies):
        settings = with_properties(INLINE, config)
        scan = Scan(parse_header(header), stream.readouts(), after_noise_adjust=True)
        answer(Pipeline(scan, settings), replies)
