"""`pico-recon serve` as the far end of Gadgetron's <connect>."""

import contextlib
import json
import re
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import ismrmrd
import numpy as np
import psutil
import pytest

from pico_recon.base.limits import CONNECTIONS
from pico_recon.cli import main
from pico_recon.simulate.kspace import radial
from support.cases import COVARIANCE, cartesian, non_cartesian
from support.peers import configuration, exchange, recording, serving, text_message
from support.replay import IMAGE, SNR, assert_same_maps, read_reply, replay

SCAN = cartesian().repeated(3).with_noise(COVARIANCE)
RAW = configuration() + SCAN.stream()
HARD = non_cartesian(radial(13, 48), (24, 24)).with_noise(COVARIANCE).stream()
_ENDLESS = {"target_error": 1e-4, "time_budget": 300, "max_samples": 100_000}
ENDLESS = configuration(**{f"noise_map.{key}": value for key, value in _ENDLESS.items()}) + HARD
IMAGE_MESSAGE = struct.pack("<H", 1022)


@pytest.fixture(scope="module")
def server():
    with serving("--idle-timeout", "3", "--max-scans", "2") as running:
        yield running


def assert_still_serves(server):
    assert len(server.ask(RAW).images) == 12
    process = psutil.Process(server.process.pid)
    time.sleep(0.3)
    before = sum(process.cpu_times()[:2])
    time.sleep(0.5)
    assert sum(process.cpu_times()[:2]) - before < 0.2, "a busy loop is left"


def test_it_binds_loopback_and_gives_the_results_of_replay(server):
    assert server.host == "127.0.0.1"
    reply = server.ask(RAW)
    assert set(reply.order) == {1022}, "TEXT is fatal to Gadgetron"
    assert_same_maps(reply, replay(SCAN), 1e-5)
    assert json.loads(reply.meta()["PICO_Settings"])["noise_map.time_budget"] == 20
    assert main(["health", "--port", str(server.port)]) == 0


@pytest.mark.parametrize("name", ["b_remove_oversampling", "c_bucket", "d_buffer"])
def test_buckets_and_buffers_equal_acquisitions(server, shared, name):
    plain = server.ask(recording(shared, "a_noiseadjust"))
    assert_same_maps(server.ask(recording(shared, name)), plain, 2e-3)


def test_waveforms_in_a_bucket_are_passed_over(server, shared):
    plain = server.ask(recording(shared, "f_waveforms"))
    assert_same_maps(server.ask(recording(shared, "c_bucket_waveforms")), plain, 2e-3)


@pytest.mark.parametrize("empty", [b"", b'<?xml version="1.0"?>\n'])
def test_a_chain_without_configuration_takes_the_defaults(server, empty):
    assert len(server.ask(text_message(2, empty) + SCAN.stream()).images) == 12


def test_a_frame_is_answered_before_the_next_is_sent(server):
    first = cartesian().with_noise(COVARIANCE).stream()[:-2]
    with server.connect() as connection:
        connection.settimeout(60)
        connection.sendall(configuration() + first)
        assert connection.recv(2) == struct.pack("<H", 1022)


def test_a_bad_frame_costs_that_frame_and_its_error_comes_last(server):
    scan = cartesian().repeated(3).with_noise(COVARIANCE)
    next(a for a in scan.acquisitions if a.idx.repetition == 1).data[0, 0] = np.nan
    reply = server.ask(configuration() + scan.stream())
    assert [image.repetition for image in reply.series(SNR)] == [0, 2]
    assert reply.order == [1022] * 8 + [8] and "repetition 1" in reply.errors[0]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "not an MRD stream"),
        (struct.pack("<HI", 3, 2**32 - 1), "above the limit"),
        (RAW[:-2] + struct.pack("<H", 777) + bytes(5000), "unknown type 777"),
        (RAW[:-2] + struct.pack("<H13Q", 1050, *[2**60] * 13), "above the limit"),
        (text_message(3, b"<ismrmrd") + struct.pack("<H", 4), "not XML"),
        (struct.pack("<H1024s", 1, b"default"), "truncated"),
    ],
    ids=["http", "long header", "unknown message", "huge bucket", "bad header", "dropped"],
)
def test_bad_bytes_cost_that_connection_only(server, raw, cause):
    assert cause in server.ask(raw, hang_up=True).errors[0]
    assert_still_serves(server)


def test_idle_and_vanished_peers_hold_up_nobody(server):
    silent, stalled = server.connect(), [server.connect() for _ in range(3)]
    for connection in stalled:
        connection.sendall(RAW[:-30_000])
    stalled.pop().close()
    assert len(server.ask(RAW).images) == 12
    for connection in stalled:
        reply = exchange(connection, b"")
        assert len(reply.series(IMAGE)) == 2 and "sent nothing for 3 s" in reply.errors[0]
    with silent:
        assert silent.recv(1) == b""
    assert_still_serves(server)


def test_reading_goes_on_in_bounded_memory_while_a_hard_frame_meets_its_budget(server):
    hard = non_cartesian(radial(9, 64), (32, 32)).with_noise(COVARIANCE).stream()[:-2]
    properties = {"target_error": 1e-4, "time_budget": 4, "max_samples": 100_000}
    process = psutil.Process(server.process.pid)
    with server.connect() as connection, connection.makefile("rb") as file:
        connection.settimeout(60)
        connection.sendall(configuration(**{f"noise_map.{k}": v for k, v in properties.items()}))
        connection.sendall(hard)
        connection.recv(1, 2)  # peek: the image has come, and its maps are under way
        before = process.memory_info().rss
        for _ in range(150):
            connection.sendall(text_message(5, bytes(1 << 20)))
        assert process.memory_info().rss - before < 100 << 20
        connection.sendall(struct.pack("<H", 4))
        meta = read_reply(file).meta()
    assert meta["PICO_StoppedBy"] == "time_budget" and float(meta["PICO_EstimatedError"]) > 1e-4


def test_200_scans_lose_no_whole_frame_and_do_not_grow_the_server(server):
    # Estimating coil maps takes most of a small frame's time, so only the first frame does that.
    scan = cartesian(calibration=0).repeated(3)
    scan.acquisitions[:20] = cartesian().acquisitions
    raw = configuration() + scan.with_noise(COVARIANCE, noise_readouts=36).stream()
    assert len(raw) >= len(RAW)  # a server that kept each scan must grow by over a tenth

    def run(number):
        if number % 10 == 3:  # it leaves while its maps are being probed
            with server.connect() as connection:
                connection.settimeout(60)
                connection.sendall(ENDLESS)
                assert connection.recv(2) == IMAGE_MESSAGE
            return
        if number % 10 == 7:
            idle.append(server.connect())
            idle[-1].sendall(raw[: 1 + 50 * (number - 7)])
            return
        cut = number % 5 == 0
        reply = server.ask(raw[: -10_000 - 37 * number] if cut else raw, hang_up=cut)
        assert [image.repetition for image in reply.series(SNR)] == [0, 1, 2][: 3 - cut]
        assert bool(reply.errors) == cut

    def memory_after(numbers):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(run, numbers))
        return psutil.Process(server.process.pid).memory_info().rss

    idle = []
    settled = memory_after(range(20))
    assert memory_after(range(20, 200)) < 1.1 * settled
    for connection in idle:
        connection.close()
    assert_still_serves(server)


def test_scans_busy_with_maps_and_silent_peers_hold_up_no_small_scan():
    """Their maps would take minutes, so any answer at all has overtaken them."""
    with serving() as server, contextlib.ExitStack() as stack:
        busy = [stack.enter_context(server.connect()) for _ in range(4)]
        for connection in busy:
            connection.settimeout(60)
            connection.sendall(ENDLESS)
        for connection in busy:
            ismrmrd.Image.deserialize_from(after_identifier(connection).read)
        for _ in range(CONNECTIONS + 6):
            stack.enter_context(server.connect()).sendall(b"\2")
        assert_same_maps(server.ask(RAW), replay(SCAN), 1e-5)

        assert server.ask(configuration(wrong=1) + SCAN.stream()).errors

        # Nothing is left unread, so these close as quietly as a peer that only stops sending.
        for connection in busy:
            connection.close()
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(20) == 0
        server.reader.join()
    lost = [
        line
        for line in server.log
        if "sent 1 images and 0 sets of maps; lost 0 images and 1" in line
    ]
    assert len(lost) == 4
    assert any("116 readouts that came after an error" in line for line in server.log)
    start = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\S* \[(server|connection \d+)\] [A-Z]+: "
    assert all(re.match(start, line) for line in server.log)
    assert any(
        "read 116 readouts in 3 frames; sent 3 images and 3 sets" in line for line in server.log
    )


def after_identifier(connection):
    """A file that leaves the connection free to close."""

    def read(count):
        return connection.recv(count, socket.MSG_WAITALL)

    connection.setblocking(True)
    assert read(2) == IMAGE_MESSAGE
    return SimpleNamespace(read=read)


def test_a_peer_that_only_stops_sending_gets_its_slow_maps(server):
    properties = {"noise_map.target_error": 1e-4, "noise_map.time_budget": 1.5}
    reply = server.ask(configuration(**properties) + HARD, hang_up=True)
    assert reply.order == [1022] * 4 and reply.codes == ["time_budget"]


def test_the_image_alone(server):
    reply = server.ask(configuration(**{"noise_map.estimator": "none"}) + SCAN.stream())
    assert [image.image_series_index for image in reply.images] == [1] * 3 and not reply.errors


def test_a_scan_is_taken_while_loading_and_finished_after_sigterm():
    with serving() as server, server.connect() as connection:
        connection.sendall(RAW[:-30_000])
        assert not any("ready" in line for line in server.log)
        server.process.send_signal(signal.SIGTERM)
        time.sleep(1)
        assert len(exchange(connection, RAW[-30_000:]).images) == 12
        assert server.process.wait(60) == 0
    assert main(["health", "--port", str(server.port)]) == 1


def test_a_taken_port_is_named(server, capsys):
    assert main(["serve", "--port", str(server.port)]) == 2
    assert f"cannot listen on 127.0.0.1:{server.port}" in capsys.readouterr().err
