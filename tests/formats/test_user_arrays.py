"""Labels, coil maps and field maps, in each format of arrays."""

import gzip
import itertools
import json
import pickle
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from benchmarks.bart import write_cfl

from pico_recon.base import limits
from pico_recon.base.errors import InputError
from pico_recon.cli import main
from pico_recon.formats.labels import read_labels
from pico_recon.formats.readers import open_scan, read_coil_maps, read_field_map
from pico_recon.pipeline.frames import ScanFrames
from pico_recon.settings import Settings
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.objects import loop_coils
from support.cases import COILS, COVARIANCE, cartesian, coil_images
from support.dense import complex_noise
from support.replay import IMAGE, SNR, read_file

SHAPE = (16, 12)
LABELS = np.random.default_rng(0).choice([0, 1, 3, 7], (2, *SHAPE))
FIELD = np.random.default_rng(1).normal(0, 20, (2, *SHAPE)).astype(np.float32)
MAPS = complex_noise(2, COILS, 2, *SHAPE).astype(np.complex64)
READERS = [read_labels, read_coil_maps, lambda path: read_field_map(path, Settings())]
FORMS = ["a.npy", "a.nii", "a.nii.gz", "2.nii", "a.cfl", "5.mat", "7.mat", "73.mat"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, values, affine=None):
    """`values` have x last, and so the other formats get their transpose."""
    if name.endswith(".npy"):
        np.save(name, values)
    elif ".nii" in name:
        kind = nibabel.Nifti2Image if name == "2.nii" else nibabel.Nifti1Image
        nibabel.save(kind(values.T, affine, dtype=values.dtype), name)
    elif name.endswith(".cfl"):
        write_cfl(Path(name), values)
    elif name == "73.mat":
        with h5py.File(name, "w", userblock_size=512) as file:
            if values.dtype.kind == "c":
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            for key, content in {"array": values, "voxel": np.ones((3, 1))}.items():
                file[key] = content
                file[key].attrs["MATLAB_class"] = np.bytes_("double")
        with open(name, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        content = {"array": values.T, "voxel": [1, 1, 5], "note": "text"}
        scipy.io.savemat(name, content, do_compression=name == "7.mat")
    return Path(name)


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_arrays(name):
    for part in (slice(None), 0):
        labels = read_labels(save(name, np.where(LABELS, LABELS, np.nan)[part]))
        np.testing.assert_array_equal(labels.values.squeeze(), LABELS[part])
        field = read_field_map(save(name, FIELD[part]), Settings())
        np.testing.assert_array_equal(field.values.squeeze(), FIELD[part])
    np.testing.assert_array_equal(read_coil_maps(save(name, MAPS)), MAPS)
    one_slice = MAPS[:, :1] if name == "a.cfl" else MAPS[:, 0]
    np.testing.assert_array_equal(read_coil_maps(save(name, one_slice)), one_slice)


def test_a_square_array_without_a_place_is_told_how_it_is_taken(caplog):
    read_labels(save("5.mat", LABELS[0, :12]))
    assert "taken as the image's x (the readout), y" in caplog.text


@pytest.mark.parametrize("stored", [np.uint8, np.int16])
def test_scaled_nifti_holds_labels_but_fractions_are_none(stored):
    nibabel.save(nibabel.Nifti1Image(LABELS.T * 1.0, None, dtype=stored), "a.nii")
    assert nibabel.load("a.nii").dataobj.slope != 1
    np.testing.assert_array_equal(read_labels(Path("a.nii")).values, LABELS)
    nibabel.save(nibabel.Nifti1Image(LABELS.T / 2, None, dtype=stored), "a.nii")
    with pytest.raises(InputError, match="whole numbers"):
        read_labels(Path("a.nii"))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (LABELS + 0.5, "whole numbers, not 0.5"),
        (np.where(LABELS, np.inf, 0), "whole numbers, not inf"),
        (LABELS * 1j, "real numbers"),
        (LABELS * np.nan, "above 0 in at least one"),
        (LABELS - 1.0, "0 outside"),
        (LABELS.astype(str), "must be numbers"),
        (np.stack([LABELS] * 2), "one array"),
    ],
)
def test_bad_labels_in_a_file_name_their_cause(values, cause):
    with pytest.raises(InputError, match=cause):
        read_labels(save("a.npy", values))


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.npz", lambda path: np.savez(path, LABELS), "zip archive.*npy.*cfl.*NIfTI.*mat"),
        ("a.nrrd", lambda path: path.write_text("NRRD0004\n"), "is NRRD.*npy.*cfl.*NIfTI.*mat"),
        ("a.pkl", lambda path: path.write_bytes(pickle.dumps(LABELS)), r"a \.pkl file.*npy"),
        ("a.h5", lambda path: h5py.File(path, "w").close(), "plain HDF5"),
        ("a.cfl", lambda path: path.write_text("data"), "without its .hdr"),
        ("a.npy", lambda path: np.save(path, np.array([{}])), "no plain numbers"),
        ("a.npy", lambda path: path.touch(), "is empty"),
        ("a.npy", lambda path: None, "No such file"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"a": MAPS, "b": MAPS}), r"arrays \(a, b\)"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"a": {"b": MAPS}}), "outside a struct"),
    ],
)
def test_another_format_is_named(name, make, cause):
    make(Path(name))
    for read in READERS:
        with pytest.raises(InputError, match=cause) as refusal:
            read(Path(name))
        assert "pickle" not in str(refusal.value)


@pytest.mark.parametrize("name", FORMS)
def test_a_cut_file_is_refused(name):
    whole = save(name, FIELD).read_bytes()
    for length, read in itertools.product((100, 140, len(whole) // 2), READERS):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError):
            read(Path(name))


def oblique(scan):
    """Two slices, against their normal. It returns the affine of the NIfTI output."""
    scan = scan.repeated(2, "slice")
    for readout in scan.acquisitions:
        readout.read_dir[:], readout.phase_dir[:] = (0, 0.6, 0.8), (0, 0.8, -0.6)
        readout.slice_dir[:], readout.position[:] = (1, 0, 0), (9 - 5 * readout.idx.slice, 4, -30)
    scan.with_noise(COVARIANCE).write(Path("raw.h5"))
    options = ["--set", "noise_map.estimator=none"]
    assert main(["recon", "raw.h5", "-o", "out.nii", *options]) == 0
    return nibabel.load("out.nii").affine


def prepared(**given):
    with open_scan(Path("raw.h5")) as scan:
        frames = ScanFrames(scan, Settings(), needs_calibration=False, **given)
        return [frames.prepare(*frame)[1] for frame in frames]


def reordered(values, affine, axes, signs):
    """As a viewer saves `values` ([coil,] slice, y, x), whose slices NIfTI holds in reverse."""
    image = nibabel.Nifti1Image(np.flip(values, -3).T, affine, dtype=values.dtype)
    nibabel.save(image.as_reoriented(np.array([axes, signs]).T), "placed.nii.gz")
    return Path("placed.nii.gz")


def test_an_affine_places_each_array_in_any_order_and_direction():
    affine = oblique(epi_scan(coil_images(SHAPE)))
    flips = itertools.cycle([(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1), (-1, -1, -1)])
    for order in zip(itertools.permutations(range(3)), flips, strict=False):
        frames = prepared(
            labels=read_labels(reordered(LABELS, affine, *order)),
            field_map=read_field_map(reordered(FIELD, affine, *order), Settings()),
            coil_maps=read_coil_maps(reordered(MAPS, affine, *order)),
        )
        for z, frame in enumerate(frames):
            np.testing.assert_array_equal(frame.labels[0], LABELS[z])
            np.testing.assert_array_equal(frame.field_map[0], FIELD[z])
            np.testing.assert_array_equal(frame.coil_maps[:, 0], MAPS[:, z])


def test_a_field_map_on_another_grid_is_resampled_or_named():
    affine = oblique(epi_scan(coil_images(SHAPE)))

    def field(shape, affine):
        """Linear in the patient, (z, y, x)."""
        voxels = np.moveaxis(np.indices(shape)[::-1], 0, -1)
        return nibabel.affines.apply_affine(affine, voxels) @ [1.0, -2, 3]

    coarse = np.array([[0, -4, 0, 30], [5, 0, 0, -50], [0, 0, 6, -90], [0, 0, 0, 1.0]])
    given = read_field_map(save("a.nii", field((20, 18, 21), coarse), coarse), Settings())
    found = [frame.field_map[0] for frame in prepared(field_map=given)]
    np.testing.assert_allclose(found, field((2, *SHAPE), affine)[::-1], atol=1e-3)
    coarse[2, 3] += 500
    given = read_field_map(save("a.nii", FIELD, coarse), Settings())
    frame = prepared(field_map=given)[0]
    assert frame.field_map is None and "does not cover" in frame.warnings[-1].text


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_placed_coil_maps_give_each_slice_its_own(method, capsys):
    affine = oblique(cartesian(SHAPE, calibration=12))
    maps = loop_coils(COILS, SHAPE)[:, None] * np.array([1, 2])[:, None, None]

    def images(path, status=0):
        options = f"--coil-maps {path} --set recon.method={method} --set noise_map.estimator=none"
        assert main(f"recon raw.h5 -o out.h5 --overwrite {options}".split()) == status
        return read_file("out.h5").stack(IMAGE)

    expected = images(save("a.npy", maps))
    placed = images(reordered(maps, affine, (1, 2, 0), (-1, 1, -1)))
    np.testing.assert_allclose(placed, expected, atol=1e-5)
    images(save("a.nii", maps, np.diag([2.0, 2, 2, 1])), 2)
    assert "do not lie on the image's grid" in capsys.readouterr().err


def test_large_labels_are_read_once_they_fit(monkeypatch):
    monkeypatch.setattr(limits, "SMALL_BYTES", 100)
    cartesian(SHAPE, calibration=12).with_noise(COVARIANCE).write(Path("raw.h5"))
    assert main(["recon", "raw.h5", "-o", "o.h5", "--regions", str(save("7.mat", LABELS[0]))]) == 0
    regions = json.loads(read_file("o.h5").meta(SNR)["PICO_Regions"])["regions"]
    assert [row["voxels"] for row in regions] == [np.sum(LABELS[0] == n) for n in (1, 3, 7)]


def claim(name):
    """A file of 500³ that takes almost no room."""
    if name.endswith(".npy"):
        np.lib.format.open_memmap(name, "w+", np.float32, (500, 500, 500))
    elif name.endswith(".cfl"):
        Path("a.hdr").write_text("# Dimensions\n500 500 500\n")
        np.memmap(name, np.complex64, "w+", shape=500**3)
    elif name.endswith(".mat"):
        with h5py.File(save(name, FIELD), "a") as file:
            del file["array"]
            file.create_dataset("array", (1, 500, 500, 500), np.float32)
    else:
        header = nibabel.Nifti1Header()
        header.set_data_shape((500, 500, 500))
        header.set_data_dtype(np.uint8)
        header.set_sform(np.diag([3, 3, 3, 1]))
        header["vox_offset"] = 352
        planes = gzip.compress(bytes(500**2)) * 500 if name == "zeros.nii.gz" else b""
        Path(name).write_bytes(gzip.compress(header.binaryblock + bytes(4)) + planes)


@pytest.mark.parametrize("name", ["a.npy", "a.cfl", "73.mat", "a.nii.gz", "zeros.nii.gz"])
def test_an_array_of_500_cubed_is_refused_before_it_is_read(name):
    epi_scan(coil_images(SHAPE)).with_noise(COVARIANCE).write(Path("raw.h5"))
    claim(name)
    command = ["recon", "raw.h5", "-o", "out.h5"]
    assert main([*command, "--regions", "absent.npy"]) == 2  # importing allocates too
    for option in ("--regions", "--field-map", "--coil-maps"):
        tracemalloc.start()
        status = main([*command, option, name])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert status == 2 and peak < 30e6, option


@pytest.mark.parametrize("name", ["a.nii", "a.cfl", "5.mat"])
def test_an_array_in_numpys_order_is_refused_with_the_right_order(name, capsys):
    epi_scan(coil_images(SHAPE)).with_noise(COVARIANCE).write(Path("raw.h5"))
    for option, values in [("regions", LABELS[0] * 1.0), ("coil-maps", MAPS[:, :1])]:
        path = save(name, values.swapaxes(-1, -2))
        assert main(["recon", "raw.h5", "-o", "out.h5", f"--{option}", str(path)]) == 2
        assert "MATLAB file has these axes in reverse" in capsys.readouterr().err
