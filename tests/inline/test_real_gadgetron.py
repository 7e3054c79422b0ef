"""Every chain in a real Gadgetron, with its real client, against replay."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.settings_files import chains
from pico_recon.simulate.kspace import radial
from support.cases import COVARIANCE, assert_matches_repeats, cartesian, coil_images, non_cartesian
from support.epi import accelerated
from support.peers import serving
from support.replay import IMAGE, SNR, G, Reply, assert_same_maps, read_file, replay
from support.siemens import likeness_to_the_scanner

pytestmark = pytest.mark.gadgetron


@contextlib.contextmanager
def gadgetron(folder, **environment):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "HOME": str(folder), **environment}
    command = ["gadgetron", "-p", str(port), "--storage_port", str(port + 110)]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            for _ in range(200):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield port
        finally:
            os.killpg(process.pid, signal.SIGTERM)


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with gadgetron(tmp_path_factory.mktemp("gadgetron")) as number:
        yield number


@pytest.fixture(scope="module")
def server():
    with serving() as running:
        yield running


def chain(folder, name, server=None, preset="default"):
    text = chains()[name].read_text().replace('"default"', f'"{preset}"')
    if server:
        text = text.replace('"9020"', f'"{server.port}"').replace('"pico"', '"127.0.0.1"')
    (folder / "chain.xml").write_text(text)
    return ["-C", folder / "chain.xml"]


def client(port, raw, options):
    output = raw.with_name("client.h5")
    command = ["gadgetron_ismrmrd_client", "-a", "127.0.0.1", "-p", str(port), "-G", "out"]
    # The client aborts now and then through a race of its own.
    for _ in range(3):
        output.unlink(missing_ok=True)
        run = subprocess.run([*command, "-f", raw, "-o", output, *options], timeout=300)
        if run.returncode == 0:
            break
    images = read_file(output, "out").images
    return Reply(sorted(images, key=lambda image: image.image_index))


@pytest.fixture
def skyra(shared, tmp_path):
    raw = Path(shutil.copyfile(shared / "scans/skyra_r3.h5", tmp_path / "skyra.h5"))
    assert main(["recon", str(raw), "-o", str(tmp_path / "replay.h5")]) == 0
    return raw, read_file(tmp_path / "replay.h5")


@pytest.mark.parametrize("name", ["pico_cartesian", "pico_connect", "pico_compose"])
def test_a_real_scan_equals_replay_and_lies_like_gadgetrons_own(port, server, shared, skyra, name):
    raw, replayed = skyra
    reply = client(port, raw, chain(raw.parent, name, server))
    assert_same_maps(reply, replayed, 0.01)
    grappa = read_file(shared / "scans/skyra_r3_gadgetron_grappa.h5", None).series(IMAGE)[0]
    ours = reply.series(IMAGE)[0]
    for field in ("matrix_size", "field_of_view", "position"):
        assert tuple(getattr(ours, field)) == pytest.approx(tuple(getattr(grappa, field)))
    # Gadgetron copies the directions of the acquisitions, against which a Siemens image runs.
    for field in ("read_dir", "phase_dir"):
        assert tuple(getattr(ours, field)) == pytest.approx(-np.array(getattr(grappa, field)))
    likeness = [
        np.corrcoef(np.flip(reply[IMAGE], axes).ravel(), grappa.data.ravel())[0, 1]
        for axes in ((), 0, 1, (0, 1))
    ]
    assert likeness[0] == max(likeness) > 0.95


@pytest.mark.skipif(not shutil.which("siemens_to_ismrmrd"), reason="no converter")
@pytest.mark.parametrize(
    ("name", "preset"), [("pico_cartesian", "default"), ("pico_connect", "scanner")]
)
def test_a_siemens_file_reaches_its_place_through_the_converter(
    port, server, shared, tmp_path, name, preset
):
    raw, replayed = tmp_path / "raw.h5", tmp_path / "replay.h5"
    command = ["siemens_to_ismrmrd", "-f", shared / "siemens/sagittal.dat", "-o", raw]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    reply = client(port, raw, chain(tmp_path, name, server, preset))
    assert main(["recon", str(raw), "-o", str(replayed), "--preset", preset]) == 0
    assert_same_maps(reply, read_file(replayed))
    assert likeness_to_the_scanner(shared, reply.series(IMAGE)[0]) > 0.995


@pytest.mark.parametrize(
    "name",
    [
        "faults/coarse_scan",
        "faults/diffusion_segments",
        "faults/faint_vial",
        "faults/half_echo",
        "faults/interleaved_sets",
        "faults/low_snr",
        "faults/moved_reference",
        "faults/short_beat",
        "siemens/gre",
        "siemens/raw_data_correction",
        "siemens/two_repetitions",
        "siemens/xa61",
    ],
)
def test_what_converters_write_gives_inline_what_it_gives_in_replay(
    port, server, shared, tmp_path, name
):
    raw = Path(shutil.copyfile(shared / f"{name}.h5", tmp_path / "raw.h5"))
    assert main(["recon", str(raw), "-o", str(tmp_path / "replay.h5")]) == 0
    reply = client(port, raw, chain(tmp_path, "pico_connect", server))
    assert_same_maps(reply, read_file(tmp_path / "replay.h5"), 0.02)


def test_a_radial_scan_equals_replay(port, tmp_path):
    scan = non_cartesian(radial(30, 80), (40, 40)).with_noise(COVARIANCE)
    reply = client(port, scan.write(tmp_path / "raw.h5"), chain(tmp_path, "pico_noncartesian"))
    assert_same_maps(reply, replay(scan), 0.01)


@pytest.mark.parametrize("name", ["epi", "epi_default_stylesheet", "accelerated"])
def test_epi_equals_replay(port, shared, tmp_path, name):
    raw = tmp_path / "raw.h5"
    if name == "accelerated":
        accelerated(coil_images((40, 32)), repetitions=2).with_noise(COVARIANCE).write(raw)
    else:
        shutil.copyfile(shared / f"siemens/{name}.h5", raw)
    assert main(["recon", str(raw), "-o", str(tmp_path / "replay.h5")]) == 0
    reply = client(port, raw, chain(tmp_path, "pico_epi"))
    assert_same_maps(reply, read_file(tmp_path / "replay.h5"), 0.01)


def after_epi_gadgets(folder):
    options = chain(folder, "pico_epi")
    gadgets = "".join(
        f"<gadget><dll>gadgetron_epi</dll><classname>{name}Gadget</classname></gadget>"
        for name in ("EPIReconX", "EPICorr", "FFTX")
    )
    options[1].write_text(options[1].read_text().replace("<external>", gadgets + "<external>"))
    return options


def test_the_maps_match_repeats_after_gadgetrons_own_epi_gadgets(port, tmp_path):
    scan = accelerated(coil_images((48, 48)), repetitions=40).with_noise(COVARIANCE / 4)
    reply = client(port, scan.write(tmp_path / "raw.h5"), after_epi_gadgets(tmp_path))
    assert reply.meta()["PICO_NoiseSource"] == "upstream"
    assert_matches_repeats(reply, uneven=True)


def test_real_epi_after_gadgetrons_own_epi_gadgets(port, shared, tmp_path):
    raw = Path(shutil.copyfile(shared / "siemens/epi.h5", tmp_path / "raw.h5"))
    assert main(["recon", str(raw), "-o", str(tmp_path / "replay.h5")]) == 0
    options = after_epi_gadgets(tmp_path)
    # By default it also takes out the mean frequency, which moves this image by most of a voxel.
    gadget, no_shift = (
        "EPICorrGadget</classname>",
        '<property name="B0CorrectionMode" value="none"/>',
    )
    options[1].write_text(options[1].read_text().replace(gadget, gadget + no_shift))
    ours, reply = read_file(tmp_path / "replay.h5"), client(port, raw, options)
    assert np.corrcoef(reply[IMAGE].ravel(), ours[IMAGE].ravel())[0, 1] > 0.99
    assert np.median(reply[SNR]) == pytest.approx(np.median(ours[SNR]), rel=0.1)


def test_grappa_has_the_g_of_gadgetrons_own(port, skyra):
    raw, _ = skyra
    options = chain(raw.parent, "pico_cartesian")
    setting = '<property name="recon.method" value="grappa"/></configuration></external>'
    text = re.sub(r"</configuration>\s*</external>", setting, options[1].read_text())
    options[1].write_text(text)
    ours = client(port, raw, options)
    theirs = client(port, raw, ["-c", "Generic_Cartesian_Grappa_SNR.xml"])
    inside = theirs[IMAGE] > 0.2 * theirs[IMAGE].max()
    assert ours.meta()["PICO_Method"] == "grappa"
    assert np.median(ours[G][inside]) == pytest.approx(np.median(theirs[G][inside]) / 100, rel=0.1)


def test_gadgetron_passes_the_scanner_format_on(port, server, tmp_path):
    scan = cartesian().with_noise(COVARIANCE)
    options = chain(tmp_path, "pico_connect", server, "scanner")
    reply = client(port, scan.write(tmp_path / "raw.h5"), options)
    snr = reply[SNR] * float(reply.meta(SNR)["RescaleSlope"])
    np.testing.assert_allclose(snr, replay(scan)[SNR], atol=0.002 * snr.max())


def test_a_failed_frame_reaches_the_client_as_a_message(port, server, tmp_path, capfd):
    scan = cartesian().repeated(2).with_noise(COVARIANCE)
    scan.acquisitions[-1].data[:] = np.nan
    options = chain(tmp_path, "pico_connect", server)
    assert len(client(port, scan.write(tmp_path / "raw.h5"), options).images) == 4
    assert "pico-recon: slice 0, repetition 1: no image" in capfd.readouterr().out


@pytest.mark.parametrize("slices", [[0, 1, 2, 3], [1, 2, 3]], ids=["good", "one bad"])
def test_slices_spread_over_two_workers_equal_replay(server, tmp_path, slices):
    scan = cartesian().repeated(4, "slice").with_noise(COVARIANCE)
    if 0 not in slices:
        scan.acquisitions[40].data[:] = np.nan
    with gadgetron(tmp_path) as first, gadgetron(tmp_path) as second:
        (tmp_path / "workers").write_text(json.dumps([f"127.0.0.1:{p}" for p in (first, second)]))
        with gadgetron(tmp_path, GADGETRON_REMOTE_WORKER_COMMAND=f"cat {tmp_path}/workers") as port:
            options = chain(tmp_path, "pico_distributed", server)
            reply = client(port, scan.write(tmp_path / "raw.h5"), options)
    assert [image.slice for image in reply.series(SNR)] == slices
    assert_same_maps(reply, replay(scan), 0.01)


def test_the_client_talks_to_the_standalone_server(skyra, capfd):
    raw, replayed = skyra
    capfd.readouterr()
    with serving("--standalone") as server:
        assert_same_maps(client(server.port, raw, ["-c", "default.xml"]), replayed, 1e-4)
    assert "median SNR" in capfd.readouterr().out
