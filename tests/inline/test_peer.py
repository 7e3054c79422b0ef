"""Reading ahead of the computation, on loopback."""

import contextlib
import errno
import os
import socket
import threading

import numpy as np
import pytest

from pico_recon.inline import spool
from pico_recon.inline.peer import Peer

CONTENT = np.random.default_rng(0).bytes(12 << 20)


@pytest.fixture
def ends():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        theirs = socket.create_connection(listener.getsockname())
        ours = listener.accept()[0]
    with theirs, ours, contextlib.closing(Peer(ours, 30)) as peer:
        yield theirs, peer


@pytest.mark.parametrize("room", [None, 0, 1_500_000])
def test_a_full_temporary_folder_is_named_and_loses_nothing(ends, monkeypatch, caplog, room):
    theirs, peer = ends
    full, write = threading.Event(), os.pwrite

    def limited(file, content, offset):
        if offset >= room:
            full.set()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(file, content[: room - offset], offset)

    monkeypatch.setattr(spool, "MEMORY_BYTES", 1 << 20)
    if room is not None:
        monkeypatch.setattr(os, "pwrite", limited)
    sender = threading.Thread(
        target=lambda: (theirs.sendall(CONTENT), theirs.shutdown(socket.SHUT_WR))
    )
    sender.start()
    if room is None:
        sender.join(30)
        assert not sender.is_alive(), "the sender must not wait for the reader"
    else:
        assert full.wait(30)
    assert b"".join(iter(lambda: peer.spool.read(70_001), b"")) == CONTENT
    assert ("temporary folder" in caplog.text and "No space left" in caplog.text) == (
        room is not None
    )


def test_a_peer_that_closes_is_noticed_although_nothing_is_written(ends):
    theirs, peer = ends
    theirs.close()
    assert peer.gone.wait(30)


def test_a_peer_that_only_stops_sending_reads_exactly_what_is_written(ends, monkeypatch):
    theirs, peer = ends
    asked, ask = threading.Event(), peer._send_urgent_byte
    monkeypatch.setattr(peer, "_send_urgent_byte", lambda: ask() and not asked.set())
    peer.write(b"image")
    theirs.shutdown(socket.SHUT_WR)
    assert asked.wait(30)
    peer.write(b"maps")
    assert theirs.makefile("rb").read(9) == b"imagemaps" and not peer.gone.is_set()
