"""Stand-ins for Gadgetron and for clients, on loopback."""

import contextlib
import json
import re
import socket
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from gadgetron.__main__ import main as gadgetron_main

from .replay import read_reply


def configuration(**properties):
    """The CONFIG message of an external node."""
    body = "".join(f'<property name="{k}" value="{v}"/>' for k, v in properties.items())
    return text_message(2, f"<configuration>{body}</configuration>".encode())


def text_message(identifier, text):
    return struct.pack("<HI", identifier, len(text)) + text


def config_name(name):
    return struct.pack("<H1024s", 1, name.encode())


def as_fire_sends(scan, name="default", **parameters):
    """A configuration name, then header and JSON text that end in a NUL, then the data."""
    text = text_message(5, json.dumps({"parameters": parameters}).encode() + b"\0")
    data = scan.stream()[6 + len(scan.xml) :]
    return config_name(name) + text_message(3, scan.xml + b"\0") + text + data


def recording(shared, name, **properties):
    """A recorded stream, with our properties in place of its own."""
    raw = (shared / "streams" / f"{name}.bin").read_bytes()
    return configuration(**properties) + raw[6 + struct.unpack_from("<I", raw, 2)[0] :]


def exchange(connection, raw, hang_up=False):
    """Send while reading, as real peers do."""

    def send():
        connection.sendall(raw)
        if hang_up:
            connection.shutdown(socket.SHUT_WR)

    connection.settimeout(120)
    sender = threading.Thread(target=send)
    sender.start()
    with connection, connection.makefile("rb") as file:
        reply = read_reply(file)
        sender.join()
    return reply


def through_gadget(raw, hang_up=False):
    """Start the module as Gadgetron's <execute> does."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        port = str(listener.getsockname()[1])
        command = [sys.executable, "-m", "gadgetron", port, "pico_recon.gadget", "PicoGadget"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as module:
            try:
                reply = exchange(listener.accept()[0], raw, hang_up)
                assert module.communicate(timeout=60)[0] == b"", "stdout must stay clean"
            finally:
                module.kill()
    return reply


def through_gadget_in_a_thread(raw):
    """The same entry point, without the seconds that a new process takes to import torch."""
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(120)
        arguments = [listener.getsockname()[1], "pico_recon.gadget", "PicoGadget"]
        module = pool.submit(gadgetron_main, arguments)
        reply = exchange(listener.accept()[0], raw)
        module.result(60)
    return reply


class RunningServer:
    def __init__(self, process):
        self.process = process
        self.log = []
        while not (match := re.search(r"listening on (.*):(\d+)", process.stderr.readline())):
            assert process.poll() is None
        self.host, self.port = match[1], int(match[2])
        self.reader = threading.Thread(target=self.log.extend, args=(process.stderr,), daemon=True)
        self.reader.start()

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port))

    def ask(self, raw, hang_up=False):
        return exchange(self.connect(), raw, hang_up)


@contextlib.contextmanager
def serving(*options):
    command = [sys.executable, "-m", "pico_recon", "serve", "--port", "0", *options]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    try:
        yield RunningServer(process)
    finally:
        process.kill()
        process.wait()
