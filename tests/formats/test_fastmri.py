"""The collections in fastMRI's layout: knee, prostate and M4Raw."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from benchmarks.bart import write_cfl

from pico_recon.cli import main
from pico_recon.formats.readers import open_scan
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import cartesian_scan
from support.cases import coil_images
from support.dense import complex_noise, error, scaled_error
from support.replay import IMAGE, NOISE, G, read_file

SHAPE = (33, 32)
SIGMA = 0.004


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recon(arguments, status=0):
    assert main(["recon", *arguments.split(), "-o", "out.h5", "--overwrite"]) == status
    return read_file("out.h5") if status < 2 else None


def white_noise(coils):
    """The options for a noise scan. An estimate would weigh the coils a little unevenly."""
    write_cfl(Path("noise"), SIGMA * complex_noise(2, coils, 1, 100, 256))
    return "--noise noise.cfl --set input.check_noise=false"


def write(scan, storage=None, **tables):
    """`tables` are (..., line, readout)."""
    with h5py.File("scan.h5", "w") as file:
        file["ismrmrd_header"] = scan.xml
        for name, table in tables.items():
            stored = np.swapaxes(table, -1, -2).astype(np.complex64)
            file.create_dataset(name, data=stored, **(storage or {}))


def prostate(averages, slices=1, storage=None, **more):
    """Even lines, odd lines, and so on in turn. Slice z is z + 1 times as bright."""
    clean = on_grid(coil_images(SHAPE)) * np.arange(1, slices + 1)[:, None, None, None]
    sampled = (np.arange(SHAPE[0]) + np.arange(averages)[:, None]) % 2 == 0
    kspace = clean + SIGMA * complex_noise(0, averages, *clean.shape)
    calibration = 7j * clean[:, :, 8:24] + SIGMA * complex_noise(1, *clean[:, :, 8:24].shape)
    kspace *= sampled[:, None, None, :, None]
    write(cartesian_scan(clean[0]), storage, calibration_data=calibration, kspace=kspace, **more)


@pytest.mark.parametrize("maps", ["", "(368, 24)", "(368, 48)", "(320, 24)"])
def test_a_knee_is_fastmris_own_image_and_takes_maps_of_its_lines(maps):
    """fastMRI's image is the centre of the inverse FFT of the whole array."""
    coils = loop_coils(2, (368, 48))
    coils /= np.linalg.norm(coils, axis=0)
    images = coils * np.pad(phantom((300, 24)), [(34, 34), (12, 12)])
    scan = cartesian_scan(on_grid(images), image_shape=(320, 24))
    space = scan.header.encoding[0]
    space.encodedSpace.fieldOfView_mm.y, space.reconSpace.fieldOfView_mm.y = 161.42, 140
    write(scan, kspace=on_grid(images)[None] + 1e-5 * complex_noise(0, *images.shape))
    parts = {"(368, 24)": coils[..., 12:36], "(320, 24)": coils[:, 24:344, 12:36]}
    np.save("maps.npy", parts.get(maps, coils))
    options = "--coil-maps maps.npy" if maps else f"--set recon.method=rss {white_noise(2)}"
    reply = recon(f"scan.h5 --set noise_map.estimator=none {options}")
    assert scaled_error(reply[IMAGE], np.linalg.norm(images, axis=0)[24:344, 12:36]) < 0.005


def test_prostate_averages_fill_each_others_gaps_and_lower_the_noise():
    prostate(averages=3)
    np.save("maps.npy", loop_coils(6, SHAPE))
    reply = recon("scan.h5 --coil-maps maps.npy --set recon.use_calibration_lines=true")
    assert len(reply.series(IMAGE)) == 1 and error(reply[IMAGE], np.abs(phantom(SHAPE))) < 0.03
    # Half of the lines have two averages, and the others one.
    noise = SIGMA * np.sqrt(0.75 / 2) / np.linalg.norm(loop_coils(6, SHAPE), axis=0)
    assert np.median(reply[NOISE] / noise) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_prostate_calibration_unfolds_a_single_average(method):
    prostate(averages=1)
    reply = recon(f"scan.h5 --set recon.method={method} {white_noise(6)}")
    assert scaled_error(reply[IMAGE], np.linalg.norm(coil_images(SHAPE), axis=0)) < 0.05
    assert reply[G].max() > 1


@pytest.mark.parametrize("storage", [None, {"chunks": True}], ids=["contiguous", "chunked"])
def test_a_cut_prostate_file_gives_the_slices_that_have_every_average(storage, capsys):
    prostate(averages=2, slices=2)
    if storage:
        with h5py.File("scan.h5", "a") as file:
            file.create_dataset("chunked", data=file["kspace"], chunks=(1, 1, 6, 32, 33))
            del file["kspace"]
            file.move("chunked", "kspace")
    whole = recon("scan.h5").stack(IMAGE)
    Path("scan.h5").write_bytes(Path("scan.h5").read_bytes()[:-20_000])
    np.testing.assert_array_equal(recon("scan.h5", 1).stack(IMAGE), whole[:1])
    assert "slices 1 to 1 are missing" in capsys.readouterr().err


def test_prostate_diffusion_directions_are_not_averaged(capsys):
    prostate(averages=2, coil_sens_maps=loop_coils(6, SHAPE)[None])
    recon("scan.h5", 2)
    assert "diffusion scan" in capsys.readouterr().err


@pytest.mark.parametrize("first", [30, 31])
def test_m4raw_has_195_lines_where_its_limits_count_196(first):
    kspace = complex_noise(0, 1, 2, 256, 8)
    kspace[:, :, :first] *= 1e-7
    kspace[:, :, first + 195 :] *= 1e-7
    scan = cartesian_scan(kspace[0])
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.maximum, limit.center = 195, 97
    write(scan, kspace=kspace)
    with open_scan(Path("scan.h5")) as opened:
        assert [r.line[1] for r in opened.readouts] == list(range(first, first + 195))


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("spacing_with_unit.h5", "", 0.05),
        ("prostate_layout.h5", "", 0.06),
        ("segments.cfl", "", 0.05),
        ("distorted_epi.dat", "--field-map {}/distorted_epi_hz.nii.gz", 0.04),
    ],
)
def test_the_shared_file_forms(shared, name, options, limit):
    folder = shared / "faults/files"
    images = recon(f"{folder / name} {options.format(folder)}").stack(IMAGE)
    truth = np.abs(np.load(folder / "truth.npz")[Path(name).stem])
    assert images.shape == truth.shape and scaled_error(images, truth) < limit
