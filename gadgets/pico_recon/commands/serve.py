"""`pico-recon serve`: stay up between scans, with torch and the GPU warm."""

import logging
import signal
from argparse import Namespace

from ..base import limits
from ..base.errors import InputError
from ..base.platforms import check_can_serve
from ..inline.server import Handler, Server
from ..settings import INLINE, Settings
from .arguments import CHAIN_PORT, CLIENT_PORT
from .options import settings_from

logger = logging.getLogger("pico_recon")

_SECONDS_IN_A_DAY = 86_400


def run(arguments: Namespace) -> int:
    check_can_serve()
    settings = settings_from(arguments, INLINE)
    if not 1 <= arguments.max_scans <= limits.CONNECTIONS:
        raise InputError(f"--max-scans must be from 1 to {limits.CONNECTIONS}")
    if not 0 < arguments.idle_timeout <= _SECONDS_IN_A_DAY:
        raise InputError("--idle-timeout must be above 0 and at most 86400 seconds")
    if arguments.sequences and not arguments.sequences.is_dir():
        raise InputError(f"--sequences must name a folder, and {arguments.sequences} is none")
    usual_port = CLIENT_PORT if arguments.standalone else CHAIN_PORT
    port = usual_port if arguments.port is None else arguments.port
    server = Server(arguments.host, port, arguments.idle_timeout)

    def stop(number: int, _frame: object) -> None:
        server.stopping = True
        signal.signal(number, signal.SIG_DFL)  # a second signal ends it at once

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    logger.info("listening on %s:%d", arguments.host, server.port)
    server.start(_load(settings, arguments))
    return 0


def _load(settings: Settings, arguments: Namespace) -> Handler:
    from ..inline.handlers import Handlers
    from ..pipeline.inputs import load_basis
    from ..recon.methods import method_named
    from ..recon.reconstructor import check_basis
    from .own_method import with_own_method
    from .self_check import warm_up

    settings, own_method = with_own_method(settings, arguments)
    method_named(settings.recon.method, own_method)  # an installed one loads now, not at a scan
    basis = None
    if arguments.basis:
        basis = load_basis(arguments.basis)
        check_basis(settings)
    device, failures = warm_up(settings)
    for failure in failures:
        logger.warning("%s", failure)
    logger.info("ready on %s", device)
    handlers = Handlers(settings, arguments.max_scans, own_method, basis, arguments.sequences)
    return handlers.client if arguments.standalone else handlers.chain
