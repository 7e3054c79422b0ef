"""fastMRI's HDF5 layout and BART's files."""

import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from benchmarks.bart import read_cfl, run_bart, write_cfl

from pico_recon.cli import main
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.frames import ScanFrames
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import cartesian_scan
from support.cases import COILS, coil_images
from support.dense import complex_noise, error, scaled_error
from support.replay import IMAGE, NOISE, assert_same_maps, read_file, replay

SHAPE = (40, 32)
FIRST, LAST = 5, 36  # the acquired lines; the others are padding


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recon(arguments, status=0):
    assert main(["recon", *arguments.split(), "-o", "out.h5", "--overwrite"]) == status
    return read_file("out.h5") if status < 2 else None


def noisy_kspace(coils=COILS, encoded=None, seed=0):
    kspace = on_grid(coil_images(SHAPE, coils), encoded)
    return (kspace + 0.004 * complex_noise(seed, *kspace.shape)).astype(np.complex64)


def fastmri(slices, mask=None, padding=0.0, **storage):
    """From k-space (slice, coil, y, x), with limits that count from the first acquired line."""
    header = cartesian_scan(slices[0], image_shape=SHAPE)
    limit = header.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.maximum, limit.center = LAST - FIRST, SHAPE[0] // 2 - FIRST
    padded = np.array(slices).swapaxes(2, 3)
    padded[..., :FIRST] *= padding
    padded[..., LAST + 1 :] *= padding
    with h5py.File("scan.h5", "w") as file:
        file["ismrmrd_header"] = header.xml
        if mask is not None:
            file["mask"] = mask.astype(np.float32)
        file.create_dataset(
            "kspace", data=padded.squeeze(1) if len(slices[0]) == 1 else padded, **storage
        )


@pytest.mark.parametrize("form", ["full", "one coil", "mask", "rounding in the padding"])
def test_fastmri_gives_the_maps_of_the_same_lines_in_ismrmrd(form):
    kspace = noisy_kspace(1 if form == "one coil" else COILS, (40, 64))
    y = np.arange(SHAPE[0])
    mask = (y % 2 == 0) | (np.abs(y - 20) < 8) if form == "mask" else None
    fastmri([kspace], mask, 1e-7 if "rounding" in form else 0)
    used = (y >= FIRST) & (y <= LAST) & (True if mask is None else mask)
    same = cartesian_scan(kspace, used, image_shape=SHAPE)
    limit = same.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.minimum, limit.maximum = FIRST, LAST
    reply = recon("scan.h5")
    assert_same_maps(reply, replay(same))
    assert "geometry_unknown" in reply.codes and "lines_missing" not in reply.codes


@pytest.mark.parametrize("storage", [{}, {"chunks": (1, 2, 64, 40)}])
def test_a_cut_fastmri_file_gives_its_whole_slices(storage, capsys):
    slices = [noisy_kspace(encoded=(40, 64), seed=n) for n in range(3)]
    fastmri(slices, **storage)
    whole = recon("scan.h5")
    Path("scan.h5").write_bytes(Path("scan.h5").read_bytes()[: -slices[0].nbytes // 2])
    np.testing.assert_array_equal(recon("scan.h5", 1).stack(IMAGE), whole.stack(IMAGE)[:2])
    assert "slices 2 to 2 are missing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"kspace": np.ones((2, 8, 8))}, "complex (slice"),
        ({"kspace": np.ones((2, 8, 8), complex)}, "no `ismrmrd_header`"),
        (
            {"kspace": np.ones((2, 8, 8), complex), "ismrmrd_header": b"<a/>", "mask": [1]},
            "mask of 1",
        ),
    ],
)
def test_other_files_with_a_kspace_are_named(content, cause, capsys):
    with h5py.File("scan.h5", "w") as file:
        file.update(content)
    recon("scan.h5", 2)
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("name", ["scan.h5", "scan.cfl"])
def test_memory_follows_a_frame_and_not_the_file(name):
    def peak(count):
        slices = [noisy_kspace(16, (40, 64))] * count
        fastmri(slices)
        write_cfl(Path("scan"), np.reshape(slices, (count, *[1] * 9, 16, 1, 40, 64)))
        tracemalloc.start()
        with open_scan(Path(name)) as scan:
            assert sum(1 for _ in ScanFrames(scan, Settings(), needs_calibration=False)) == count
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(30) < 1.5 * peak(3)


@pytest.mark.parametrize("layout", ["x y", "y z"])
def test_a_bart_file_gives_the_maps_of_the_same_lines_in_ismrmrd(layout):
    y = np.arange(SHAPE[0])
    kspace, mask = noisy_kspace(), (y % 2 == 0) | (np.abs(y - 20) < 8)
    acquired = kspace * mask[:, None]
    write_cfl(Path("scan"), acquired[:, None] if layout == "x y" else acquired[..., None])
    assert_same_maps(recon("scan.cfl"), replay(cartesian_scan(kspace, mask)))


def test_barts_further_dimensions_count_frames_and_a_cut_file_gives_the_whole_ones(capsys):
    # From the slowest: averages, slices, then time and echoes between dimensions of size 1.
    gains = np.arange(1, 9).reshape(1, 2, 1, 1, 2, 1, 1, 1, 1, 2, 1, 1, 1, 1, 1)
    clean = on_grid(coil_images(SHAPE))[:, None]
    write_cfl(Path("scan"), np.concatenate([gains * clean] * 2))
    write_cfl(Path("maps"), loop_coils(COILS, SHAPE)[:, None])
    write_cfl(Path("noise"), 0.1 * complex_noise(0, COILS, 1, 20, 200))
    options = "scan.cfl --coil-maps maps.cfl --noise noise.cfl --set input.check_noise=false"
    reply = recon(options)
    assert len(reply.series(IMAGE)) == 8
    for image in reply.series(IMAGE):
        gain = 1 + 4 * image.slice + 2 * image.repetition + image.contrast
        assert error(image.data[0, 0], gain * np.abs(phantom(SHAPE))) < 1e-3
    two_averages = 0.1 / np.sqrt(2 * 2) / np.linalg.norm(loop_coils(COILS, SHAPE), axis=0)
    assert error(reply[NOISE], two_averages) < 0.03
    Path("scan.cfl").write_bytes(Path("scan.cfl").read_bytes()[:-100])
    assert len(recon(options, 1).series(IMAGE)) == 7
    assert "1 frames are missing, the first slice 1, contrast 1" in capsys.readouterr().err


def test_a_trajectory_in_cycles_per_field_of_view():
    k = radial(64, 80)
    write_cfl(Path("k"), np.pad(k * SHAPE[::-1], [(0, 0), (0, 0), (0, 1)]))
    data = along(k, coil_images(SHAPE))
    write_cfl(Path("scan"), (data + 0.002 * complex_noise(0, *data.shape))[..., None])
    reply = recon("scan.hdr --trajectory k.cfl --set noise_map.estimator=none")
    assert scaled_error(reply[IMAGE], np.linalg.norm(coil_images(SHAPE), axis=0)) < 0.15


@pytest.mark.skipif(not shutil.which("bart"), reason="no BART")
@pytest.mark.parametrize("kind", ["cartesian", "radial"])
def test_the_image_lies_like_barts_own(kind, tmp_path):
    commands = ["phantom -x 32 -s 4 -k scan", "ecalib -r 16 scan maps"]
    options = "scan.cfl --coil-maps maps.cfl --set noise_map.estimator=none"
    if kind == "radial":
        commands += ["traj -r -x 64 -y 51 wide", "scale 0.5 wide k", "phantom -s 4 -k -t k scan"]
        options += " --trajectory k.cfl"
    commands += [
        "slice 4 0 maps first",
        f"pics -l2 -r 0.01 {'-t k' * (kind == 'radial')} scan first image",
    ]
    for command in commands:
        run_bart(command, tmp_path)
    theirs = np.abs(read_cfl(tmp_path / "image.cfl"))
    assert scaled_error(recon(options)[IMAGE], theirs) < 0.1


@pytest.mark.parametrize(
    ("sizes", "options", "cause"),
    [
        ("8 8 1 2 2", "", "dimension 4"),
        ("8 8 1 0", "", "sizes above 0"),
        ("8 8 1 1", "", "larger than"),
        ("99999 99999 99999 99", "", "truncated"),
        ("8 8 1 4", "--trajectory scan.cfl", "(3, sample, readout, 1)"),
    ],
)
def test_a_bad_bart_file_names_its_cause(sizes, options, cause, capsys):
    write_cfl(Path("scan"), np.ones((4, 1, 8, 8)))
    Path("scan.hdr").write_text(f"# Dimensions\n{sizes}\n")
    recon(f"scan.cfl {options}", 2)
    assert cause in capsys.readouterr().err


def test_a_real_undersampled_brain_by_grappa(shared):
    reply = recon(f"{shared}/scans/brain_folded.cfl --set recon.method=grappa")
    assert reply[IMAGE].shape == (168, 320) and "signal_unexplained" not in reply.codes


def test_barts_segments_make_one_frame():
    kspace = noisy_kspace()
    segments = kspace * (np.arange(SHAPE[0]) % 2 == np.arange(2)[:, None])[:, None, :, None]
    write_cfl(Path("scan"), segments.reshape(2, *[1] * 8, COILS, 1, *SHAPE))
    assert_same_maps(recon("scan.cfl"), replay(cartesian_scan(kspace)))
