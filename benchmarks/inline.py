"""How soon images come from the server while maps are due."""

import contextlib
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterator

import ismrmrd

from pico_recon.formats.mrd.messages import Message, pack
from pico_recon.simulate.kspace import radial

from . import cases
from .speed import Bench, Row

_SLICES = 6
_BUSY_SCANS = 4
_SILENT_PEERS = 70


def images_first(bench: Bench) -> Iterator[Row]:
    one = cases.along_trajectory(radial(40, 256, golden=True), 128, 8, given_maps=False)
    slices = cases.repeated(one, _SLICES, "slice").scan.stream()
    small = _configuration({}) + cases.cartesian((64, 64), 8, (1, 2)).scan.stream()
    with _server(bench.device) as (port, process):
        _seconds_to_images(port, small, 1)
        alone, ours = (
            min(_seconds_to_images(port, _configuration(s) + slices, _SLICES) for _ in range(3))
            for s in ({"noise_map.estimator": "none"}, {})
        )
        name = f"Inline, {_SLICES} radial slices of 128² sent at once: the last image"
        yield Row(name, f"{ours:.1f} s", f"the images alone {alone:.1f} s", ours / alone, 1.3)

        idle = _seconds_to_images(port, small, 1)
        endless = _configuration({"noise_map.target_error": 1e-4, "noise_map.time_budget": 300})
        with contextlib.ExitStack() as stack:
            for _ in range(_BUSY_SCANS):
                connection = stack.enter_context(_connect(port))
                _exchange(connection, endless + one.scan.stream(), 1)
            for _ in range(_SILENT_PEERS):
                stack.enter_context(_connect(port)).sendall(b"\2")
            busy = _seconds_to_images(port, small, 1, settle=False)
            name = (
                f"… a 64² image beside {_BUSY_SCANS} scans' maps and {_SILENT_PEERS} silent peers"
            )
            yield Row(name, f"{busy:.2f} s", f"on an idle server {idle:.2f} s")
        started = time.perf_counter()
        process.terminate()
        process.wait()
        yield Row(
            "… from their leaving, and SIGTERM, to the exit",
            f"{time.perf_counter() - started:.1f} s",
        )


@contextlib.contextmanager
def _server(device: str) -> Iterator[tuple[int, subprocess.Popen]]:
    command = [sys.executable, "-m", "pico_recon", "serve", "--port=0", f"--set=device={device}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = int(re.search(r":(\d+)$", process.stderr.readline())[1])
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield port, process
        finally:
            process.kill()


def _configuration(settings: dict[str, object]) -> bytes:
    body = "".join(f'<property name="{key}" value="{value}"/>' for key, value in settings.items())
    return pack(Message.CONFIG, f"<configuration>{body}</configuration>".encode())


def _connect(port: int) -> socket.socket:
    return socket.create_connection(("127.0.0.1", port))


def _seconds_to_images(port: int, raw: bytes, count: int, settle: bool = True) -> float:
    with _connect(port) as connection:
        seconds = _exchange(connection, raw, count)
    if settle:
        time.sleep(2)  # the maps that were left stop by then
    return seconds


def _exchange(connection: socket.socket, raw: bytes, count: int) -> float:
    """Seconds from the first byte sent to the `count`-th image of series 1."""
    started = time.perf_counter()
    connection.sendall(raw)
    with connection.makefile("rb") as file:
        while count:
            if struct.unpack("<H", file.read(2))[0] != Message.IMAGE:
                raise RuntimeError("the scan failed")
            if ismrmrd.Image.deserialize_from(file.read).image_series_index == 1:
                count -= 1
    return time.perf_counter() - started
