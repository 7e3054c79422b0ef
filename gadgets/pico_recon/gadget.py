"""The Gadgetron door: <execute name="pico_recon.gadget" target="PicoGadget" type="python"/>."""

import contextlib

from gadgetron.external.connection import Connection

from .base.limits import IDLE_SECONDS
from .base.platforms import check_can_serve
from .inline.peer import Peer

__all__ = ["PicoGadget"]


class PicoGadget:
    """Gadgetron starts one process for each scan, and hands it the connection."""

    def handle(self, connection: Connection) -> None:
        check_can_serve()
        # The package's own reader spins when the peer drops, and crashes on some buckets.
        # The package sends CLOSE once this returns.
        with contextlib.closing(Peer(connection.socket.socket, IDLE_SECONDS)) as peer:
            from .inline.handlers import execute  # the scan is read while torch loads

            execute(peer, connection.raw_bytes.config, connection.raw_bytes.header)
