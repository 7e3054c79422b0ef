"""Finding a Pulseq scan's sequence at every door, and refusing a wrong or a broken one."""

import contextlib
import re
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pico_recon
from pico_recon.cli import main
from pico_recon.formats.mrd.messages import Message, pack
from pico_recon.formats.pulseq.sequence import read_sequence
from pico_recon.inline.handlers import Handlers
from pico_recon.inline.peer import Peer
from pico_recon.settings import Settings
from support.dense import scaled_error
from support.peers import as_fire_sends, configuration, exchange, through_gadget_in_a_thread
from support.pulseq import DWELL, converted, dat_of, gradient_echo, radial, truth
from support.replay import IMAGE, SNR, read_file
from support.siemens import voxel_positions

RSS = ["--set", "recon.method=rss"]


@pytest.fixture(scope="module")
def echoes(tmp_path_factory):
    """The sequence's file, its hash and its readouts."""
    writer = gradient_echo(echoes=[1, 1])
    path = writer.write(tmp_path_factory.mktemp("sequences") / "echoes.seq")
    return path, writer.hash, writer.readouts(sigma=0.01)


def assert_two_echoes(reply):
    assert not reply.errors
    assert [one.contrast for one in reply.series(IMAGE)] == [0, 1]
    assert scaled_error(reply.stack(IMAGE)[1].squeeze(), truth()) < 0.1


def test_a_scan_asks_for_its_sequence_and_takes_only_its_own(echoes, tmp_path, capsys):
    sequence, stated, readouts = echoes
    scan, output = dat_of(tmp_path / "scan.dat", readouts, stated), tmp_path / "out.h5"
    command = ["recon", str(scan), "-o", str(output), *RSS]
    forged = tmp_path / "scan.seq"  # it keeps the signature
    forged.write_text(sequence.read_text().replace("FOV 0.2 ", "FOV 0.3 "))
    assert main(command) == 2
    assert re.search(f"needs its sequence.*--sequence.*{stated}", capsys.readouterr().err)
    assert main([*command, "--sequence", str(forged)]) == 2
    assert "is not the sequence of this scan" in capsys.readouterr().err
    assert main([*command, "--sequence", str(sequence)]) == 0
    assert_two_echoes(read_file(output))


def test_a_copy_with_other_line_ends_and_a_tail_is_the_same_sequence(echoes, tmp_path):
    sequence, stated, _ = echoes
    copy = tmp_path / "copy.seq"
    copy.write_bytes(
        sequence.read_bytes().replace(b"\n", b"\r\n") + b"\n[DEFINITIONS]\nFOV 1 1 1\n"
    )
    assert (read_sequence(copy).hash, read_sequence(copy).fov[0]) == (stated, 0.2)


def test_a_converted_scan_without_a_hash_is_checked_by_its_data(echoes, tmp_path):
    sequence, _, readouts = echoes
    scan = converted(readouts).write(tmp_path / "scan.h5")
    with pytest.raises(pico_recon.InputError, match="needs its sequence"):
        pico_recon.read(scan)
    first, _ = pico_recon.read(scan, sequence=sequence, settings={"recon.method": "rss"})
    assert "sequence_uncertain" in pico_recon.reconstruct(first).warning_codes

    spokes, lines = radial(32), gradient_echo(np.arange(-16, 16) / 2, samples=32, step=0.5)
    with pytest.raises(pico_recon.InputError, match="has 32 samples"):
        pico_recon.read(scan, sequence=spokes.write(tmp_path / "spokes.seq"))
    for made, given in ((spokes, lines), (lines, spokes)):
        scan = converted(made.readouts()).write(tmp_path / "scan.h5")
        with pytest.raises(pico_recon.InputError, match="centre of k-space"):
            pico_recon.read(scan, sequence=given.write(tmp_path / "other.seq"))


def test_a_server_chooses_from_its_folder_by_the_hash_alone(echoes):
    sequence, stated, readouts = echoes
    settings = Settings().updated({"recon.method": "rss"})
    handlers = Handlers(settings, max_scans=1, sequences=sequence.parent)

    def answer(connection):
        with contextlib.closing(Peer(connection, 60)) as peer:
            handlers.client(peer)
            peer.write(pack(Message.CLOSE))

    def ask(raw):
        with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
            client = socket.create_connection(listener.getsockname())
            with listener.accept()[0] as connection:
                pool.submit(answer, connection)
                return exchange(client, raw)

    assert_two_echoes(ask(as_fire_sends(converted(readouts, stated))))
    reply = ask(as_fire_sends(converted(readouts, f"pulseq {sequence}"), sequence=str(sequence)))
    assert not reply.images and "folder of sequences" in reply.texts[-1]


def test_the_gadget_takes_its_folder_from_the_environment(echoes, monkeypatch):
    sequence, stated, readouts = echoes
    raw = configuration(**{"recon.method": "rss"}) + converted(readouts, stated).stream()
    assert "folder of sequences" in through_gadget_in_a_thread(raw).errors[0]
    monkeypatch.setenv("PICO_RECON_SEQUENCES", str(sequence.parent))
    assert_two_echoes(through_gadget_in_a_thread(raw))


def test_whitening_upstream_for_a_stale_dwell_time_is_corrected(echoes, monkeypatch):
    sequence, stated, readouts = echoes
    monkeypatch.setenv("PICO_RECON_SEQUENCES", str(sequence.parent))
    # NoiseAdjustGadget leaves a variance of 2 only if the stated dwell time is the true one.
    scan = converted([data / 0.01 * np.sqrt(0.8) for data in readouts], stated)
    for readout in scan.acquisitions:
        readout.sample_time_us = 0.8 * 1e6 * DWELL
    settings = {"recon.method": "rss", "input.prewhitened": True, "input.check_noise": False}
    reply = through_gadget_in_a_thread(configuration(**settings) + scan.stream())
    assert reply.stack(SNR)[0].max() == pytest.approx(truth().max() / 0.01, rel=0.03)


def adding(section):
    return lambda text: text.replace("[SHAPES]", f"{section}\n\n[SHAPES]")


BROKEN = {
    "no \\[VERSION\\]": lambda text: "\0\1 not a sequence",
    "no \\[ADC\\]": lambda text: text[:900],
    "damaged": lambda text: text[: text.index("shape_id 2")],
    "length of a shape": lambda text: text.replace("num_samples 2", "num_samples 9000000000", 1),
    "shapes that it plays": lambda text: text.replace(
        "num_samples 2", "num_samples 999999"
    ).replace(
        "[BLOCKS]\n", "[BLOCKS]\n" + "".join(f"{900 + n} 30 1 0 0 0 0 0\n" for n in range(900))
    ),
    "samples in an ADC": lambda text: text.replace("[ADC]\n1 16 ", "[ADC]\n1 4000000000 "),
    "does not fit": lambda text: text.replace("[ADC]\n1 16 ", "[ADC]\n1 60000 "),
    "duration": lambda text: re.sub(r"(\[BLOCKS\]\n *1) +\d+", r"\1 900000000000000", text),
    "more extensions": adding("[EXTENSIONS]\n1 1 1 2\n2 1 1 1"),
    "Unknown section": adding("extension ROTATIONS 1\n1 1 0 0 0"),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_sequence_is_refused_by_name(message, echoes, tmp_path):
    (tmp_path / "bad.seq").write_text(BROKEN[message](echoes[0].read_text()))
    with pytest.raises(pico_recon.InputError, match=f"bad.seq.*{message}"):
        read_sequence(tmp_path / "bad.seq")


def test_an_oversized_sequence_is_not_read(tmp_path):
    with (tmp_path / "huge.seq").open("wb") as file:
        file.truncate(1 << 32)
    with pytest.raises(pico_recon.InputError, match="above the limit"):
        read_sequence(tmp_path / "huge.seq")


def real(path, tmp_path, *options):
    output = tmp_path / f"{path.stem}.h5"
    assert main(["recon", str(path), "-o", str(output), *options]) == 0
    return read_file(output).series(IMAGE)


def test_real_spokes_show_the_bottle_of_their_twin_at_the_same_places(shared, tmp_path):
    quick = ["--set", "recon.max_iterations=6", "--set", "noise_map.estimator=none"]
    (spokes,) = real(shared / "pulseq/radial.dat", tmp_path, *quick)
    (twin,) = real(shared / "pulseq/radial_cartesian_twin.dat", tmp_path, *RSS)
    np.testing.assert_allclose(voxel_positions(spokes), voxel_positions(twin), atol=1e-3)
    assert np.corrcoef(spokes.data.ravel(), twin.data.ravel())[0, 1] > 0.95
    # The bottle lies aslant. Only the level of its liquid is horizontal, and that is anterior.
    is_liquid = twin.data[0, 0, :, 50:160] > twin.data.max() / 5
    heights = np.where(is_liquid, voxel_positions(twin)[0, :, 50:160, 1], np.nan)
    assert np.ptp(np.nanmin(heights, axis=0)) < 2.5 < np.ptp(np.nanmax(heights, axis=0))


def test_three_real_echoes_are_three_images_of_one_phantom(shared, tmp_path):
    images = real(shared / "pulseq/gre_3echo.dat", tmp_path, *RSS)
    assert [one.data.shape for one in images] == [(1, 1, 256, 256)] * 3
    assert np.corrcoef([one.data.ravel() for one in images]).min() > 0.9


def test_only_the_plain_real_scan_does_without_its_sequence(shared, tmp_path):
    def alone(name):
        return pico_recon.read(shutil.copy(shared / f"pulseq/{name}.dat", tmp_path))

    for name in ("radial", "gre_3echo", "epi_ramp"):
        with pytest.raises(pico_recon.InputError, match="needs its sequence"):
            alone(name)
    (frame,) = alone("radial_cartesian_twin")
    (with_sequence,) = pico_recon.read(shared / "pulseq/radial_cartesian_twin.dat")
    np.testing.assert_array_equal(frame.kspace, with_sequence.kspace)
