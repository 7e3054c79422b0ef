"""Any order of readouts, and any bytes: a result or a clear error."""

import contextlib
import io
import re

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pico_recon import InputError
from pico_recon.formats.mrd.acquisitions import HEAD, readout_of
from pico_recon.formats.mrd.header import parse_header
from pico_recon.formats.mrd.messages import Source
from pico_recon.formats.mrd.wire import Stream
from pico_recon.inline.peer_settings import peer_settings
from pico_recon.scan.assembly.frames import assemble
from pico_recon.scan.readout import AUXILIARY, FIRST, LAST, FrameKey
from pico_recon.settings import KEYS, Settings
from pico_recon.settings_files import with_properties, with_yaml
from support.cases import COVARIANCE, cartesian
from support.replay import replay

SCAN = cartesian((12, 10), calibration=8).with_noise(COVARIANCE, noise_readouts=1)
HEADER = parse_header(SCAN.xml)
FLAGS = st.sampled_from([0, 0, FIRST, LAST, FIRST | LAST, AUXILIARY])
VALUES = st.sampled_from(["", "0", "-1", "1", "3", "0.001", "1e9", "nan", "inf", "x", "65535"])
many = settings(max_examples=120)


def damaged(raw):
    """`raw` with some bytes replaced, and perhaps cut short."""
    edits = st.lists(st.tuples(st.integers(0, len(raw) - 1), st.binary(max_size=8)), max_size=4)

    def apply(changes, length):
        result = bytearray(raw)
        for place, new in changes:
            result[place : place + len(new)] = new
        return bytes(result[:length])

    return st.builds(apply, edits, st.none() | st.integers(0, len(raw)))


def readout(repetition, place, line, flags):
    head = np.zeros(1, HEAD)[0]
    head["flags"] = flags
    counters = head["idx"]
    counters["repetition"], counters["slice"] = repetition, place
    counters["kspace_encode_step_1"] = line
    return readout_of(head, np.ones((1, 4), np.complex64), np.zeros((4, 0), np.float32))


@many
@given(st.lists(st.none() | st.builds(readout, *map(st.integers, (0, 0, 0), (2, 1, 11)), FLAGS)))
def test_every_readout_is_used_once_in_its_own_frame(readouts):
    frames = list(assemble(HEADER, readouts))
    used = [r for frame in frames for r in frame.readouts]
    wanted = [r for r in readouts if r is not None and not r.has(AUXILIARY)]
    assert sorted(map(id, used)) == sorted(map(id, wanted))
    assert all(FrameKey.of(r.counters) == frame.key for frame in frames for r in frame.readouts)


@many
@given(
    st.permutations(range(24)), st.lists(FLAGS.filter(AUXILIARY.__ne__), min_size=24, max_size=24)
)
def test_no_order_and_no_flags_split_a_frame(order, flags):
    readouts = [readout(0, n // 12, n % 12, flag) for n, flag in zip(order, flags, strict=True)]
    header = parse_header(cartesian((12, 10), (1, 1)).xml)
    assert [(len(f.readouts), f.fault) for f in assemble(header, readouts)] == [(12, "")] * 2


@many
@given(st.binary() | damaged(SCAN.xml))
def test_any_header(raw):
    with contextlib.suppress(InputError):
        assert parse_header(raw).encodings


@many
@given(st.binary() | damaged(b"recon:\n  lambda: 1e-3\nseed: &a 3\ncoils: {virtual: *a}\n"))
def test_any_settings_file(raw):
    with contextlib.suppress(InputError):
        chosen = with_yaml(Settings(), raw, "file")
        assert Settings().updated(chosen.flat()) == chosen


@many
@given(
    st.sampled_from(KEYS), VALUES | st.text(), st.binary(), damaged(b'{"parameters": {"seed": 1}}')
)
def test_any_property_or_parameter(key, value, name, text):
    xml = f'<c><property name="{key}" value="{value}"/></c>'.encode()
    for read in (
        lambda: with_properties(Settings(), xml),
        lambda: peer_settings(Settings(), name, None, [text])[0],
    ):
        with contextlib.suppress(InputError):
            chosen = read()
            assert Settings().updated(chosen.flat()) == chosen


def read_all(raw):
    stream = Stream(Source(io.BytesIO(raw).read))
    with contextlib.suppress(InputError):
        stream.opening()
        assert all(r.data.shape[1] == len(r.trajectory) for r in stream.readouts())
        assert stream.closed


@many
@given(
    st.sampled_from([1008, 1023, 1026, 1050, 5]),
    st.lists(st.integers(0, 3) | st.integers(0, 2**64 - 1)),
)
def test_any_message(identifier, numbers):
    body = np.array(numbers, np.uint64).tobytes() + bytes(400)
    read_all(SCAN.stream()[: 6 + len(SCAN.xml)] + identifier.to_bytes(2, "little") + body)


def assert_result_or_clear_error(raw):
    with contextlib.suppress(InputError):
        reply = replay(raw, {"noise_map.samples": 1, "recon.max_iterations": 20})
        assert all(np.isfinite(image.data).all() for image in reply.images)
        assert not [text for text in reply.errors if re.search(r"\w(Error|Warning):", text)]


@many
@given(damaged(SCAN.stream()))
def test_any_damage_to_a_stream(raw):
    assert_result_or_clear_error(raw)


@many
@given(st.sampled_from(list(re.finditer(rb">([0-9.]+)<", SCAN.xml))), VALUES)
def test_any_number_in_a_header(match, value):
    xml = SCAN.xml[: match.start(1)] + value.encode() + SCAN.xml[match.end(1) :]
    header = b"\3\0" + len(xml).to_bytes(4, "little") + xml
    assert_result_or_clear_error(header + SCAN.stream()[6 + len(SCAN.xml) :])


@many
@given(st.sampled_from(HEAD.names[1:]), st.sampled_from([0, 1, 7, 60_000]), st.slices(10))
def test_any_value_in_the_acquisition_headers(field, value, which):
    if field in ("number_of_samples", "active_channels", "trajectory_dimensions"):
        return  # these set a message's length, which the damaged streams cover
    messages = [bytearray(a.to_bytes()) for a in SCAN.acquisitions]
    for message in messages[which]:
        np.frombuffer(message, HEAD, 1)[field] = value
    body = b"".join(b"\xf0\3" + message for message in messages)
    assert_result_or_clear_error(SCAN.stream()[: 6 + len(SCAN.xml)] + body + b"\4\0")
