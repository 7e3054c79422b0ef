"""What a `Result` holds, shows and saves."""

import dataclasses
import pickle
import pydoc
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from ismrmrd import xsd
from matplotlib import pyplot

import pico_recon
from pico_recon import InputError, Result, read, reconstruct
from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom
from support.cases import COILS, COVARIANCE, cartesian, coil_images
from support.dense import error
from support.replay import IMAGE, NOISE, read_file

SHAPE = (32, 24)
KSPACE = on_grid(coil_images(SHAPE))
OPTIONS = {"mask": np.arange(SHAPE[0])[:, None] % 2 == 0, "noise_covariance": COVARIANCE}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def of_arrays():
    return reconstruct(KSPACE, **OPTIONS, settings={"recon.lambda": 0.01})


@pytest.fixture
def raw():
    scan = cartesian(SHAPE).with_noise(COVARIANCE, 0, 4)
    scan.header.subjectInformation = xsd.subjectInformationType(patientName="Smith^Ann")
    Path("raw.mrd").write_bytes(scan.stream())
    return "raw.mrd"


@pytest.mark.parametrize("virtual", [None, 4])
def test_coil_maps_explain_the_data_and_can_be_given_back(virtual):
    first = reconstruct(KSPACE, **OPTIONS, settings={"coils.virtual": virtual})
    again = reconstruct(KSPACE, first.coil_maps, **OPTIONS)
    assert error(again.image, first.image) < 1e-4 and error(again.noise, first.noise) < 1e-4
    if not virtual:
        assert error(first.coil_maps * first.image, coil_images(SHAPE)) < 0.03


def test_given_coil_maps_come_back_and_rss_has_none():
    maps = 7j * loop_coils(COILS, SHAPE)
    assert error(reconstruct(KSPACE, maps, **OPTIONS).coil_maps, maps) < 1e-5
    assert reconstruct(KSPACE, noise_covariance=COVARIANCE, method="rss").coil_maps is None


def test_it_says_briefly_what_it_is(of_arrays):
    assert (of_arrays.acceleration, of_arrays.regularisation) == (2, 0.01)
    assert (of_arrays.object == (np.abs(phantom(SHAPE)) > 0.05)).mean() > 0.85
    assert repr(of_arrays).startswith("<Result 32×24, sense, R = 2, λ = 0.01, median g ")
    assert len(repr(of_arrays)) < 150


def test_help_is_readable():
    text = pydoc.render_doc(pico_recon, renderer=pydoc.plaintext)
    assert all(f"{name}(" in text for name in ("read", "reconstruct", "Result", "noise_map"))
    assert "_SupportsArray" not in text and max(map(len, text.splitlines())) < 600


def test_the_picture_has_the_image_and_its_maps(of_arrays):
    figure = of_arrays.plot()
    shown = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    pyplot.close(figure)
    assert list(shown) == ["Image", "g-factor", "SNR", "Noise"]
    assert np.array_equal(shown["g-factor"].filled(0), of_arrays.g)
    alone = dataclasses.replace(of_arrays, g=None, snr=None, noise=None)
    assert alone._repr_png_().startswith(b"\x89PNG") and not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("name", "chosen"), [("a.h5", None), ("a.nii", None), ("a.mrd", "stream"), ("a", "dicom")]
)
def test_a_saved_frame_is_the_commands_output(raw, name, chosen):
    for folder in ("ours", "theirs"):
        Path(folder).mkdir()
    options = ["--preset=scanner", *([f"--format={chosen}"] if chosen else [])]
    assert main(["recon", raw, "-o", f"theirs/{name}", *options]) == 0
    result = reconstruct(next(read(raw)), preset="scanner")
    result.save(f"ours/{name}", format=chosen)
    files = [path for path in Path("theirs").rglob("*") if path.is_file()]
    assert len(files) == len([path for path in Path("ours").rglob("*") if path.is_file()]) > 0
    for theirs in files:
        ours = Path("ours", *theirs.parts[1:])
        if theirs.suffix == ".dcm":
            one, other = pydicom.dcmread(ours), pydicom.dcmread(theirs)
            tags = ("PixelData", "RescaleSlope", "ImagePositionPatient", "PatientName")
            assert [one[tag] for tag in tags] == [other[tag] for tag in tags]
            assert one.PatientName == "Smith^Ann"
        elif chosen != "dicom":
            assert ours.read_bytes() == theirs.read_bytes() and b"Smith" not in ours.read_bytes()
    with pytest.raises(InputError, match="overwrite=True"):
        result.save(f"ours/{name}", format=chosen)
    result.save(f"ours/{name}", format=chosen, overwrite=True)


def test_the_raw_file_and_its_patient_details_are_safe(raw):
    frame = next(read(raw))
    result = reconstruct(frame)
    with pytest.raises(InputError, match="is an input"):
        result.save(raw, overwrite=True)
    assert b"Smith" not in pickle.dumps((frame, result))
    result.save("without", format="dicom", patient_details=False)
    assert not pydicom.dcmread(next(Path("without").rglob("*.dcm"))).PatientName


def test_arrays_and_results_of_the_users_making_are_saved_too(of_arrays):
    fields = [getattr(of_arrays, field.name) for field in dataclasses.fields(Result)[:9]]
    changed = dataclasses.replace(of_arrays, image=2 * of_arrays.image)
    for result in (of_arrays, Result(*fields), changed):
        result.save("out.h5", overwrite=True)
        reply = read_file("out.h5")
        assert np.array_equal(reply[IMAGE], np.abs(result.image))
        assert np.array_equal(reply[NOISE], result.noise) and "geometry_unknown" in reply.codes
    of_arrays.save("out.nii.gz")
    assert np.array_equal(nibabel.load("out.nii.gz").get_fdata()[..., 0].T, abs(of_arrays.image))
    of_arrays.save("folder", format="dicom")
    assert len(list(Path("folder").rglob("*.dcm"))) == 4
    assert main(["report", "out.h5"]) == 0
    with pytest.raises(InputError, match='format="dicom"'):
        of_arrays.save("out.dcm")
