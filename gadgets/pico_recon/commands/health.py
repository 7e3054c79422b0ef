"""`pico-recon health`: whether a server is loaded and answers.

It sends only a CLOSE message, which a server that is ready answers with CLOSE.
"""

import socket
from argparse import Namespace

from ..formats.mrd.messages import Message, pack

_SECONDS = 10


def run(arguments: Namespace) -> int:
    close = pack(Message.CLOSE)
    try:
        with socket.create_connection((arguments.host, arguments.port), _SECONDS) as connection:
            connection.sendall(close)
            fault = "" if connection.makefile("rb").read(2) == close else "it does not speak MRD"
    except (OSError, OverflowError) as error:
        fault = str(error)
    print(f"{arguments.host}:{arguments.port}", f"is not healthy: {fault}" if fault else "is ready")
    return 1 if fault else 0
