"""Any order of readouts, and any bytes: a result or a clear error."""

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
from support.replay import SNR, replay

SCAN = cartesian((12, 10), calibration=8).with_noise(COVARIANCE, noise_readouts=1)
XML, STREAM = SCAN.xml, SCAN.stream()
OPENING = STREAM[: 6 + len(XML)]
HEADER, FULLY_SAMPLED = parse_header(XML), parse_header(cartesian((12, 10), (1, 1)).xml)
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


def for_any(*strategies, accepted_share):
    """Runs a property that returns whether its input gave a result. InputError is a refusal.

    Code that refused everything would hold any such property, so a share must be accepted.
    Each share is about half of what is accepted, to leave room for other examples.
    """

    def decorate(check):
        def test():
            accepted = []

            @many
            @given(st.tuples(*strategies))
            def run(arguments):
                try:
                    accepted.append(check(*arguments))
                except InputError:
                    accepted.append(False)

            run()
            assert np.mean(accepted) >= accepted_share

        return test

    return decorate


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
    assert [(len(f.readouts), f.fault) for f in assemble(FULLY_SAMPLED, readouts)] == [(12, "")] * 2


@for_any(st.binary() | damaged(XML), accepted_share=0.01)
def test_any_header(raw):
    assert parse_header(raw).encodings
    return True


def survives_a_round_trip(chosen):
    assert Settings().updated(chosen.flat()) == chosen
    return chosen != Settings()  # the defaults would also come from ignoring the input


@for_any(
    st.binary() | damaged(b"recon:\n  lambda: 1e-3\nseed: &a 3\ncoils: {virtual: *a}\n"),
    accepted_share=0.04,
)
def test_any_settings_file(raw):
    return survives_a_round_trip(with_yaml(Settings(), raw, "file"))


@for_any(st.sampled_from(KEYS), VALUES | st.text(), accepted_share=0.03)
def test_any_property(key, value):
    xml = f'<c><property name="{key}" value="{value}"/></c>'.encode()
    return survives_a_round_trip(with_properties(Settings(), xml))


@for_any(st.binary(), damaged(b'{"parameters": {"seed": 1}}'), accepted_share=0.1)
def test_any_parameter(name, text):
    return survives_a_round_trip(peer_settings(Settings(), name, None, [text])[0])


@for_any(
    st.sampled_from([1008, 1023, 1026, 1050, 5]),
    st.lists(st.integers(0, 3) | st.integers(0, 2**64 - 1)),
    accepted_share=0.25,
)
def test_any_message(identifier, numbers):
    body = np.array(numbers, np.uint64).tobytes() + bytes(400)
    file = io.BytesIO(OPENING + identifier.to_bytes(2, "little") + body)

    def read(count):
        """CLOSE comes where the next identifier is asked for, so a message can be whole."""
        return b"\4\0" if count == 2 and file.tell() > len(OPENING) else file.read(count)

    stream = Stream(Source(read))
    stream.opening()
    assert all(r.data.shape[1] == len(r.trajectory) for r in stream.readouts())
    assert stream.closed
    return True


def gives_maps(raw):
    """Whatever comes is finite, and an error is no internal one."""
    reply = replay(raw, {"noise_map.samples": 1, "recon.max_iterations": 20})
    assert all(np.isfinite(image.data).all() for image in reply.images)
    assert not [text for text in reply.errors if re.search(r"\w(Error|Warning):", text)]
    return any(image.data.any() for image in reply.series(SNR))


@for_any(damaged(STREAM), accepted_share=0.1)
def test_any_damage_to_a_stream(raw):
    return gives_maps(raw)


@for_any(st.sampled_from(list(re.finditer(rb">([0-9.]+)<", XML))), VALUES, accepted_share=0.35)
def test_any_number_in_a_header(match, value):
    xml = XML[: match.start(1)] + value.encode() + XML[match.end(1) :]
    return gives_maps(b"\3\0" + len(xml).to_bytes(4, "little") + xml + STREAM[len(OPENING) :])


# These set a message's length, which the damaged streams cover.
LENGTHS = ("number_of_samples", "active_channels", "trajectory_dimensions")


@for_any(
    st.sampled_from([name for name in HEAD.names[1:] if name not in LENGTHS]),
    st.sampled_from([0, 1, 7, 60_000]),
    st.slices(10),
    accepted_share=0.45,
)
def test_any_value_in_the_acquisition_headers(field, value, which):
    messages = [bytearray(a.to_bytes()) for a in SCAN.acquisitions]
    for message in messages[which]:
        np.frombuffer(message, HEAD, 1)[field] = value
    return gives_maps(OPENING + b"".join(b"\xf0\3" + message for message in messages) + b"\4\0")
