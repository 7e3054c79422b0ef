"""Orders, flags, headers and files as converters write them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from pico_recon import InputError
from pico_recon.cli import main
from pico_recon.encoding import frame
from pico_recon.simulate.scans import RawScan, acquisition
from support.cases import COVARIANCE, cartesian, changed
from support.dense import complex_noise
from support.peers import text_message
from support.replay import IMAGE, Reply, assert_same_maps, read_file, replay

SCAN = cartesian().repeated(2, "slice").repeated(2, "contrast").with_noise(COVARIANCE)
CLEAN = replay(SCAN)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_order(reply):
    return Reply(sorted(reply.images, key=lambda image: image.image_index), reply.errors)


def recon(path, status=0):
    assert main(["recon", str(path), "-o", "out.h5", "--overwrite"]) == status
    return in_order(read_file("out.h5")) if status < 2 else None


@pytest.mark.parametrize("flags", ["usual", "none", "last everywhere"])
@pytest.mark.parametrize("order", ["usual", "interleaved", "random"])
def test_any_order_and_any_flags(flags, order):
    scan = changed(SCAN)
    readouts = scan.imaging
    if order == "interleaved":
        readouts.sort(key=lambda a: a.idx.kspace_encode_step_1)
    elif order == "random":
        np.random.default_rng(0).shuffle(readouts)
    for readout in readouts if flags != "usual" else ():
        readout.clear_flag(ismrmrd.ACQ_FIRST_IN_SLICE)
        (readout.clear_flag if flags == "none" else readout.set_flag)(ismrmrd.ACQ_LAST_IN_SLICE)
    scan.acquisitions[32:] = readouts
    assert_same_maps(in_order(replay(scan)), CLEAN, 1e-4)
    assert_same_maps(recon(scan.write(Path("raw.h5"))), CLEAN, 1e-4)


def test_other_kinds_of_readout_are_passed_over():
    scan = changed(SCAN)
    kinds = ("NAVIGATION", "PHASECORR", "DUMMYSCAN", "RTFEEDBACK", "HPFEEDBACK")
    for number, kind in enumerate((*kinds, "SURFACECOILCORRECTIONSCAN")):
        other = acquisition(complex_noise(0, 1 + number, 17 * number + 5), kspace_encode_step_1=20)
        other.set_flag(getattr(ismrmrd, f"ACQ_IS_{kind}_DATA"))
        scan.acquisitions.insert(32 + 9 * number, other)
    assert_same_maps(replay(scan), CLEAN, 1e-6)
    assert_same_maps(recon(scan.write(Path("raw.h5"))), CLEAN, 1e-6)


HEADERS = {
    "unknown element": lambda x: x.replace(
        "<encoding>", "<custom><a/></custom><encoding>"
    ).encode(),
    "missing element": lambda x: x.replace("experimentalConditions", "other").encode(),
    "letter case": lambda x: (
        x.replace("matrixSize", "MatrixSize").replace("cartes", "Cartes").encode()
    ),
    "fractional size": lambda x: x.replace("<x>36</x>", "<x>36.0</x>").encode(),
    "byte-order mark": lambda x: x.encode("utf-8-sig"),
    "trailing NUL": lambda x: x.encode() + b"\0",
    "utf-16 and a NUL": lambda x: x.encode("utf-16") + b"\0",
    "NaN thickness": lambda x: x.replace("<z>2.0</z>", "<z>NaN</z>").encode(),
    "latin-1": lambda x: x.replace("utf-8", "ISO-8859-1").replace("C0", "Cé").encode("latin-1"),
    "utf-16": lambda x: x.replace("utf-8", "utf-16").encode("utf-16"),
}


@pytest.mark.parametrize("name", HEADERS)
def test_headers_that_the_schema_rejects(name):
    xml = HEADERS[name](SCAN.xml.decode())
    assert xml != SCAN.xml
    Path("raw.mrd").write_bytes(text_message(3, xml) + SCAN.stream()[6 + len(SCAN.xml) :])
    assert_same_maps(recon("raw.mrd"), CLEAN, 1e-6)


def test_a_file_that_the_caller_holds_open_is_read():
    with h5py.File(SCAN.write(Path("raw.h5")), "r"):
        assert_same_maps(recon("raw.h5"), CLEAN, 1e-6)


def test_a_read_only_file_with_padded_heads_in_another_group_is_read_and_left_alone():
    with h5py.File(SCAN.write(Path("plain.h5"))) as plain, h5py.File("raw.h5", "w") as file:
        rows = plain["dataset/data"][:]
        head = np.dtype(
            [(name, rows.dtype["head"][name]) for name in rows.dtype["head"].names], True
        )
        assert head.itemsize > 340
        fields = [("head", head), *((name, rows.dtype[name]) for name in ("traj", "data"))]
        file["scan/data"] = rows.astype(fields)
        plain.copy("dataset/xml", file["scan"])
    before = Path("raw.h5").read_bytes()
    os.chmod("raw.h5", 0o444)
    assert_same_maps(recon("raw.h5"), CLEAN, 1e-6)
    assert Path("raw.h5").read_bytes() == before


def multiband():
    xml = SCAN.xml.replace(
        b"</parallelImaging>",
        b"<multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>",
    )
    return text_message(3, xml) + SCAN.stream()[6 + len(SCAN.xml) :]


def hdf5(path, group):
    with h5py.File(path, "w") as file:
        file.create_group(group)


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.mrd", lambda p: p.write_bytes(multiband()), "simultaneous multi-slice"),
        ("a.mrd", lambda p: p.write_bytes(b"yardl\1\0\0\0"), "MRD v2"),
        ("a.dat", lambda p: p.write_bytes(bytes([0, 0, 0, 0, 2, 0, 0, 0])), "is truncated"),
        ("a.h5", lambda p: hdf5(p, "Data"), "ge_to_ismrmrd"),
        ("a.h5", lambda p: hdf5(p, "dataset/image_1"), "holds images"),
        ("a.h5", lambda p: changed(SCAN, np.zeros_like).write(p), "all zero"),
        ("a.h5", lambda p: RawScan(SCAN.header, SCAN.acquisitions[:32]).write(p), "has no imaging"),
        ("a.h5", lambda p: p.write_bytes(b""), "is empty"),
        ("folder", lambda p: p.mkdir(), "holds no"),
        ("a.h5", lambda p: None, "No such file"),
    ],
)
def test_what_cannot_be_used_is_named(name, make, cause, capsys):
    make(Path(name))
    recon(name, 2)
    assert cause in capsys.readouterr().err and not list(Path().glob("*out*"))


@pytest.mark.parametrize("kind", ["stream", "file", "NaN"])
def test_whole_frames_are_written_and_the_others_named(kind, capsys):
    scan = cartesian((64, 64)).repeated(4).with_noise(COVARIANCE)
    clean = replay(scan)
    if kind == "NaN":
        scan.imaging[-3].data[0, 0] = np.nan
    dataset = ismrmrd.Dataset("raw.h5", "dataset")
    dataset.write_xml_header(scan.xml)
    for readout in scan.acquisitions:
        dataset.append_acquisition(readout)
    dataset.close()
    raw = scan.stream() if kind == "stream" else Path("raw.h5").read_bytes()
    Path("raw.h5").write_bytes(raw if kind == "NaN" else raw[:-60_000])
    assert_same_maps(recon("raw.h5", 1), Reply(clean.images[:12]), 1e-6)
    assert "repetition 3: no image" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"<y>40</y>", b"<y>1000000</y>"),
        (b"<y>40</y>", b"<y>1e300</y>"),
        (b"Channels>6<", b"Channels>100000<"),
        (b"<encoding>", b" " * (17 << 20) + b"<encoding>"),
    ],
    ids=["matrix", "absurd", "channels", "header"],
)
def test_sizes_past_the_limits_are_refused(old, new):
    with pytest.raises(InputError, match=r"above the limit|not a usable number"):
        replay(text_message(3, SCAN.xml.replace(old, new)))


def test_a_job_too_large_for_memory_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(frame, "host_memory", lambda: 16 * 10**9)
    with pytest.raises(InputError, match=r"needs about 29\d\.\d GB of memory, and 16\.0 GB"):
        frame.check_size((512, 512, 512), 128, cartesian=True)


def test_output_replaces_nothing_unasked_and_never_the_input(capsys):
    raw = SCAN.write(Path("raw.h5")).read_bytes()
    Path("old.h5").write_text("precious")
    os.link("raw.h5", "link.h5")
    assert main(["recon", "raw.h5", "-o", "old.h5"]) == 2
    assert main(["recon", "raw.h5", "-o", "link.h5", "--overwrite"]) == 2
    assert Path("old.h5").read_text() == "precious" and Path("raw.h5").read_bytes() == raw
    assert main(["recon", "raw.h5", "-o", "old.h5", "--overwrite"]) == 0
    assert len(read_file("old.h5").series(IMAGE)) == 4


def test_the_input_is_not_replaced_through_standard_input(monkeypatch, capsys):
    Path("raw.mrd").write_bytes(SCAN.stream())
    usual = os.dup(0)
    with Path("raw.mrd").open("rb") as file, open(0, closefd=False) as standard_input:
        os.dup2(file.fileno(), 0)
        monkeypatch.setattr(sys, "stdin", standard_input)
        try:
            assert main(["recon", "-", "-o", "raw.mrd", "--overwrite"]) == 2
        finally:
            os.dup2(usual, 0)
            os.close(usual)
    assert "is an input" in capsys.readouterr().err
    assert Path("raw.mrd").read_bytes() == SCAN.stream()


# Importing takes longer than a run, so one interpreter forks for each. A fork ends as any process
# does, which matters since HDF5 can crash at exit after a failed write.
IN_FORKS = """
import json, os, resource, sys
import pico_recon.commands.recon
from pico_recon.cli import main

for folder, fault, options in json.loads(sys.argv[1]):
    reading, writing = os.pipe()
    if os.fork() == 0:
        os.dup2(writing, 1)
        os.dup2(writing, 2)
        os.chdir(folder)
        exec(fault)
        raise SystemExit(main(["recon", "raw.h5", *options]))
    os.close(writing)
    with open(reading) as log:
        print(json.dumps([log.read(), os.waitstatus_to_exitcode(os.wait()[1])]), flush=True)
"""


def test_a_crash_leaves_no_output_and_a_full_disk_leaves_the_old_one_and_one_clear_error():
    full = [(3000, "out.h5"), (90_000, "out.h5"), (9000, "out.mrd"), (9000, "out.nii")]
    runs = [("crash", "os.fsync = lambda _: os._exit(9)", ["-o", "out.h5"])]
    for room, name in full:
        limit = f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
        options = ["-o", name, "--overwrite", *["--format", "stream"] * (name == "out.mrd")]
        runs.append((f"{room} {name}", limit, options))
    raw = SCAN.write(Path("raw.h5")).read_bytes()
    for folder, _, options in runs:
        Path(folder).mkdir()
        Path(folder, "raw.h5").write_bytes(raw)
        if folder != "crash":
            Path(folder, options[1]).write_text("precious")

    printed = subprocess.check_output([sys.executable, "-Bc", IN_FORKS, json.dumps(runs)])
    (_, status), *ends = map(json.loads, printed.splitlines())
    assert status == 9 and [n for n in os.listdir("crash") if n[0] != "."] == ["raw.h5"]
    for (folder, _, (_, name, *_)), (log, status) in zip(runs[1:], ends, strict=True):
        assert status == 2 and "cannot write out" in log and "Traceback" not in log, log
        assert sorted(os.listdir(folder)) == [name, "raw.h5"]
        assert Path(folder, name).read_text() == "precious"
