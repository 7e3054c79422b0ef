"""What a server hands back between scans."""

import contextlib
import socket
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from pico_recon.inline import handlers
from pico_recon.inline.peer import Peer
from pico_recon.settings import INLINE
from support.cases import COVARIANCE, cartesian
from support.peers import configuration, exchange

RAW = configuration() + cartesian((24, 20), (1, 2), 12).with_noise(COVARIANCE).stream()


@pytest.mark.parametrize("kind", ["chain", "client"])
def test_the_gpus_memory_goes_back_once_no_scan_holds_any(kind, monkeypatch):
    pipelines, alive_at_each_return, build = weakref.WeakSet(), [], handlers.Pipeline

    def watched(*arguments, **options):
        pipelines.add(pipeline := build(*arguments, **options))
        return pipeline

    monkeypatch.setattr(handlers, "Pipeline", watched)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(
        torch.cuda, "empty_cache", lambda: alive_at_each_return.append(len(pipelines))
    )
    handle = getattr(handlers.Handlers(INLINE.updated({"device": "cpu"}), 2), kind)

    def serve(connection):
        with connection, contextlib.closing(Peer(connection, 60)) as peer:
            handle(peer)
            peer.write(b"\4\0")  # CLOSE

    with ThreadPoolExecutor(2) as pool:
        pairs = [socket.socketpair() for _ in range(2)]
        served = [pool.submit(serve, far) for _, far in pairs]
        for (near, _), done, expected in zip(pairs, served, ([], [0]), strict=True):
            assert len(exchange(near, RAW).images) == 4
            done.result(60)
            assert alive_at_each_return == expected
