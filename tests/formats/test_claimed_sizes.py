"""Sizes that a file only claims are refused before they are allocated."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.scan.header import EncodingSpace, Space
from pico_recon.scan.kspace.geometry import geometry_of
from pico_recon.simulate.kspace import radial
from support.cases import COVARIANCE, cartesian, changed, non_cartesian
from support.replay import IMAGE, read_file

SCAN = cartesian((32, 32)).with_noise(COVARIANCE)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("raw.h5"))


@pytest.fixture
def refusal(capsys):
    """Runs a command, which must fail in little memory, and gives its message."""
    import pico_recon.commands.recon
    import pico_recon.commands.report  # noqa: F401, since importing allocates too

    def run(command):
        tracemalloc.start()
        status = main(command.split())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert status == 2 and peak < 30e6
        return capsys.readouterr().err

    return run


def claim(path, name, shape, dtype=None, **storage):
    """Put a dataset that was never written in the place of one."""
    with h5py.File(path, "a") as file:
        dtype = dtype or file[name].dtype
        file.pop(name, None)
        file.create_dataset(name, shape, dtype, **storage)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((1,), "S1000000000"), ((10**9,), "S1"), ((10**8,), h5py.string_dtype())]
)
def test_a_header_of_a_gigabyte(shape, dtype, refusal):
    claim("raw.h5", "dataset/xml", shape, dtype)
    assert "the header's size in bytes" in refusal("recon raw.h5 -o out.h5")


def test_a_header_whose_string_claims_a_gigabyte(refusal):
    with h5py.File("raw.h5") as file:
        start = file["dataset/xml"].id.get_offset()
    with open("raw.h5", "r+b") as file:
        file.seek(start)
        file.write((10**9).to_bytes(4, "little"))
    assert "size in bytes is 1,000,000,000" in refusal("recon raw.h5 -o out.h5")


@pytest.mark.parametrize("chunks", [None, (1,), (1024,)])
def test_rows_that_were_never_written(chunks, refusal):
    with h5py.File("raw.h5") as file:
        rows = file["dataset/data"][()]
    claim("raw.h5", "dataset/data", (49_000_000,), chunks=chunks)
    if chunks:
        with h5py.File("raw.h5", "a") as file:
            file["dataset/data"][: len(rows)] = rows
    assert "49,000,000 acquisitions, but most were never" in refusal("recon raw.h5 -o out.h5")


@pytest.mark.parametrize("kind", ["finer", "wider", "encoded too", "radial"])
def test_a_matrix_far_beyond_the_data(kind, refusal):
    scan = non_cartesian(radial(16, 32), (32, 32)) if kind == "radial" else changed(SCAN)
    space = scan.header.encoding[0]
    for part in [space.reconSpace, *[space.encodedSpace] * (kind == "encoded too")]:
        part.matrixSize.x = part.matrixSize.y = 4096
    if kind == "wider":
        space.reconSpace.fieldOfView_mm.x *= 128
        space.reconSpace.fieldOfView_mm.y *= 128
    scan.write(Path("large.h5"))
    assert "a matrix of 4096×4096×1 from" in refusal("recon large.h5 -o out.h5")


@pytest.mark.parametrize(
    ("seen", "matrix"),
    [
        ((1, 16, 16), (1, 1024, 1024)),
        ((1, 256, 256), (1, 4096, 4096)),
        ((32, 32, 32), (256, 256, 256)),
        ((512, 512, 1024), (512, 512, 1024)),
    ],
)
def test_honest_zero_filling_and_large_scans_pass(seen, matrix):
    space = EncodingSpace(Space(seen, (200, 200, 200)), Space(matrix, (200, 200, 200)))
    assert geometry_of(space, seen, seen[0] > 1, []).grid == matrix


@pytest.mark.parametrize("shape", [(4000, 16, 640, 368), (40, 100, 16, 640, 368)])
def test_fastmri_kspace_that_was_never_written(shape, refusal):
    with h5py.File("scan.h5", "w") as file:
        file["ismrmrd_header"] = SCAN.xml
    claim("scan.h5", "kspace", shape, np.complex64)
    assert "`kspace` claims 120,586,240,000 bytes" in refusal("recon scan.h5 -o out.h5")


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("image_1/data", (1, 1, 1, 20_000, 20_000), None),
        ("image_1/header", (49_000_000,), None),
        ("image_1/attributes", (1,), "S1000000000"),
        ("xml", (1,), "S1000000000"),
    ],
)
def test_a_saved_output(name, shape, dtype, refusal):
    assert main(["recon", "raw.h5", "-o", "out.h5"]) == 0
    claim("out.h5", f"dataset/{name}", shape, dtype)
    assert "bytes" in refusal("report out.h5")


def test_a_cut_file_that_claims_many_rows_gives_its_whole_frames(capsys):
    # The rows end within a block that is read at once.
    cartesian((32, 32)).repeated(2).with_noise(COVARIANCE, noise_readouts=9).write(Path("raw.h5"))
    with h5py.File("raw.h5") as file:
        rows = file["dataset/data"][()]
    claim("raw.h5", "dataset/data", (49_000_000,), chunks=(1024,))
    with h5py.File("raw.h5", "a") as file:
        file["dataset/data"][: len(rows)] = rows
        file["later"] = np.ones(100_000)
    Path("raw.h5").write_bytes(Path("raw.h5").read_bytes()[:-100_000])
    assert main(["recon", "raw.h5", "-o", "out.h5"]) == 1
    errors = capsys.readouterr().err
    assert "truncated" in errors and "no image" not in errors
    assert read_file("out.h5").stack(IMAGE).shape == (2, 32, 32)
