"""DICOM output, as pydicom, dciodvfy and dcm2niix see it."""

import json
import os
import pickle
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.ndimage import map_coordinates

from pico_recon.base.errors import InputError
from pico_recon.base.notices import Code, Notice
from pico_recon.cli import main
from pico_recon.formats.completeness import State
from pico_recon.formats.nifti import nifti_sink
from pico_recon.formats.output import G_FACTOR, Series
from pico_recon.formats.targets import plan
from support.cases import COVARIANCE, cartesian
from support.outputs import CENTRE, HEADER, OBLIQUE, header, image, scan_of, stamped, write
from support.siemens import as_siemens

LEFT_HANDED = OBLIQUE * [[1], [-1], [1]]
SAGITTAL = np.array([[0, 0, -1], [0, 1, 0], [-1.0, 0, 0]])


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(pattern="*", folder="out"):
    return [pydicom.dcmread(path) for path in sorted(Path(folder).glob(f"{pattern}/*.dcm"))]


def true_values(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def contents(folder="out"):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def run(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not on the path")
    done = subprocess.run([program, *arguments], capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_is_valid(folder="out"):
    """The first and the last file of each series."""
    for series in Path(folder).iterdir():
        for path in {min(series.iterdir()), max(series.iterdir())}:
            report = run("dciodvfy", path)
            assert "MRImage" in report and "Error" not in report, report


def converted(series, folder="out"):
    """dcm2niix's volumes of a series, one for each echo."""
    target = Path("converted", folder, series)
    target.mkdir(parents=True)
    run("dcm2niix", "-g", "i", "-f", "echo%e", "-o", target, Path(folder, series))
    return [nibabel.load(path) for path in sorted(target.glob("*.nii"))]


def assert_matches_nifti(echoes, path, floor=0.0):
    """Each voxel of our NIfTI has one of dcm2niix's within 0.01 mm, with its value."""
    ours = nibabel.load(path)
    shape = (*ours.shape[:3], -1, len(echoes))
    indices = np.indices(shape[:3]).reshape(3, -1).T
    places = nibabel.affines.apply_affine(ours.affine, indices)
    for echo, theirs in enumerate(echoes):
        nearest = np.rint(nibabel.affines.apply_affine(np.linalg.inv(theirs.affine), places))
        distances = nibabel.affines.apply_affine(theirs.affine, nearest) - places
        assert np.abs(distances).max() < 0.01 and nearest.min() == 0
        found = theirs.get_fdata().reshape(*theirs.shape[:3], -1)[tuple(nearest.astype(int).T)]
        expected = ours.get_fdata().reshape(shape)[..., echo][tuple(indices.T)]
        np.testing.assert_allclose(found, expected, rtol=0.005, atol=floor * expected.max())


CASES = {
    "interleaved slices": {"heights": (0, 8, 4, 12)},
    "descending, left-handed": {"heights": (8, 4, 0), "axes": LEFT_HANDED},
    "sagittal, repeated": {"heights": (4, 0, 8), "axes": SAGITTAL, "repeats": 3},
    "echoes of slices, repeated": {"heights": (0, 8, 4), "echoes": 2, "repeats": 2},
    "one slice, repeated": {"repeats": 3},
    "slices without positions": {"heights": (0, 0, 0)},
    "3D, odd": {"shape": (5, 7, 9)},
    "3D, even, left-handed": {"shape": (4, 8, 6), "axes": LEFT_HANDED, "echoes": 2, "repeats": 2},
    "tiny units": {"heights": (0, 4, 8), "repeats": 2, "unit": 1e-12},
    "slopes near epsilon": {"heights": (0, 4, 8), "repeats": 2, "unit": 1e-2},
    "huge units": {"shape": (3, 7, 9), "unit": 1e15},
}


@pytest.mark.parametrize("case", CASES)
def test_dcm2niix_gives_the_places_and_values_of_our_nifti(case):
    images = scan_of(**CASES[case])
    write(images)
    write(images, path="ours.nii", sink=nifti_sink)
    assert_is_valid()
    assert ("Warning" in read()[0].ImageComments) == (case == "slices without positions")
    echoes = converted("0001_image")
    assert len(echoes) == CASES[case].get("echoes", 1)
    assert_matches_nifti(echoes, "ours.nii")


def test_a_siemens_scan_goes_from_the_command_line_to_valid_series():
    scan = as_siemens(cartesian((21, 18), calibration=12).repeated(2, "slice"))
    for a in scan.acquisitions:
        a.read_dir[:], a.phase_dir[:], a.slice_dir[:] = LEFT_HANDED
        a.position[:] = CENTRE + 5 * a.idx.slice * LEFT_HANDED[2]
    raw = str(scan.with_noise(COVARIANCE).write(Path("raw.h5")))
    assert main(["recon", raw, "-o", "out", "--format", "dicom", "--preset", "scanner"]) == 0
    assert main(["recon", raw, "-o", "ours.nii"]) == 0
    assert sorted(os.listdir("out")) == ["0001_image", "0020_g", "0300_snr", "3000_noise"]
    files = read()
    for keyword, count in (("Study", 1), ("Series", 4), ("SOP", 8)):
        assert len({file[f"{keyword}InstanceUID"].value for file in files}) == count
    assert all(f.ImageType[0] == "DERIVED" and "research" in f.SeriesDescription for f in files)
    assert "PICO_Estimator=exact" in files[-1].ImageComments
    assert_is_valid()
    assert_matches_nifti(converted("0001_image"), "ours.nii", floor=1e-5)
    assert_matches_nifti(converted("3000_noise"), "ours_noise.nii")


def test_a_real_slice_lies_where_the_scanner_put_it(shared):
    raw, options = str(shared / "siemens/sagittal.h5"), ["--set", "recon.method=rss"]
    assert main(["recon", raw, "-o", "out", "--format", "dicom", *options]) == 0
    (file,) = read("0001_image")
    rows, columns = np.indices((file.Rows, file.Columns)).reshape(2, -1, 1)
    along_row, along_column = np.reshape(file.ImageOrientationPatient, (2, 3))
    places = file.ImagePositionPatient + rows * file.PixelSpacing[0] * along_column
    places += columns * file.PixelSpacing[1] * along_row
    own = nibabel.load(shared / "siemens/sagittal_scanner.nii")
    indices = nibabel.affines.apply_affine(np.linalg.inv(own.affine), places * [-1, -1, 1])
    theirs = map_coordinates(own.get_fdata().squeeze(), indices.T[:2], order=1, mode="nearest")
    assert np.abs(indices[:, 2]).max() < 0.1
    assert np.corrcoef(true_values(file).ravel(), theirs)[0, 1] > 0.995
    assert file.FrameOfReferenceUID.startswith("1.3.12.2.1107")


def test_a_complex_image_becomes_a_magnitude_and_a_phase():
    pixels = scan_of((3, 7, 10))[0].pixels * np.exp(1j * np.linspace(-3, 3, 10, dtype=np.float32))
    write([image(pixels)])
    size, phase = (np.array([*map(true_values, read(s))]) for s in ("0001_image", "10001_phase"))
    np.testing.assert_allclose(size * np.exp(1j * phase), pixels, rtol=2e-4)
    assert_is_valid()
    write([image(np.angle(pixels))], path="ours.nii", sink=nifti_sink)
    assert_matches_nifti(converted("10001_phase"), "ours.nii")


def test_further_series_sizes_and_equal_counters_lose_no_image():
    response = Series(4000, "RESPONSE_MAP", "PICO_Response", "response", "Response")
    ones, signed = np.ones((1, 4, 5), np.float32), np.linspace(-1, 2, 20).reshape(1, 4, 5)
    write([image(ones), image(0 * ones), image(ones[:, :3], offset=1), image(signed, response)])
    assert [file.SeriesNumber for file in read()] == [1, 1, 2, 4000]
    assert not true_values(read()[1]).any()
    np.testing.assert_allclose(true_values(read()[-1]), signed[0], rtol=0.005)
    assert_is_valid()


def test_stacks_that_would_mislead_a_converter_are_warned_of():
    write(scan_of(heights=(0, 4), repeats=2)[:-1])
    assert ["lack a frame" in file.ImageComments for file in read()] == [True] * 3
    write([image(np.ones((1, 4, 5)), height=0.2 * n, repetition=n) for n in range(2)])
    first, second = read()
    assert "moves between frames" in first.ImageComments
    assert second.SliceLocation - first.SliceLocation == pytest.approx(0.2)


def test_a_wide_range_is_kept_or_else_warned_of(caplog):
    wide = np.geomspace(1, 600, 100, dtype=np.float32).reshape(1, 10, 10)
    maps = [wide, 1e6 * wide, wide**2]
    write([image(pixels, G_FACTOR, height=4 * n, slice=n) for n, pixels in enumerate(maps)])
    files = read()
    for file, pixels in zip(files[:2], maps, strict=False):
        np.testing.assert_allclose(true_values(file), pixels[0], rtol=0.005)
        assert "Warning" not in file.ImageComments
    np.testing.assert_allclose(true_values(files[2]), maps[2][0], atol=600**2 / 131_000)
    assert "too wide a range" in files[2].ImageComments and "too wide a range" in caplog.text
    assert json.loads(files[2][0x0077, 0x1001].value)["PICO_WarningCode"] == ["rounded"]


def test_sequence_parameters_windows_and_warnings_reach_the_files():
    warning = Notice(Code.NOT_CONVERGED, "λ is too small\n" + "very " * 3000)
    pixels = np.linspace(0, 1e-9, 400, dtype=np.float32).reshape(1, 20, 20)
    skewed = OBLIQUE + 0.01
    write([image(pixels, axes=skewed, warnings=(warning,), contrast=n) for n in range(3)])
    files = read()
    assert [file.EchoTime for file in files] == [4.92, 7.38, None]
    first = files[0]
    assert (first.RepetitionTime, first.FlipAngle, first.MagneticFieldStrength) == (400, 60, 2.89)
    assert "InversionTime" not in first
    assert first.WindowWidth == pytest.approx(1e-9, rel=0.01, abs=0)
    assert "λ is too small" in first.ImageComments
    attributes = json.loads(first[0x0077, 0x1001].value)
    assert attributes["PICO_Method"] == "sense" and "orthonormal" in attributes["PICO_Warning"][1]
    assert_is_valid()


def test_a_cine_has_its_trigger_times_and_another_scan_has_none():
    pixels = np.ones((1, 7, 10), np.float32)
    frames = [
        stamped(image(pixels, phase=n), physiology_times=(ticks, 0, 0))
        for n, ticks in enumerate((0, 14, 29))
    ]
    write(frames)
    assert [(f.TriggerTime, f.ScanOptions) for f in read()] == [(0, "CG"), (35, "CG"), (72.5, "CG")]
    write([stamped(image(pixels), physiology_times=(14, 0, 0))], path="still")
    assert "TriggerTime" not in read(folder="still")[0]
    assert_is_valid()


def test_the_trigger_times_of_a_raw_file_reach_every_series():
    scan = cartesian((16, 16)).repeated(3, "phase").with_noise(COVARIANCE)
    for a in scan.acquisitions:
        a.physiology_time_stamp[0] = 4 + 16 * a.idx.phase
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out", "--format=dicom"]) == 0
    files = read()
    assert [(f.TriggerTime, f.CardiacNumberOfImages) for f in files] == 4 * [
        (10, 3),
        (50, 3),
        (90, 3),
    ]
    assert "does not name Siemens" in files[0].ImageComments


def test_the_sidecar_has_bids_names_in_bids_units():
    write(scan_of(echoes=2, repeats=2), path="out.nii", sink=nifti_sink)
    sidecar = json.loads(Path("out.json").read_text())
    assert sidecar["EchoTime"] == [0.00492, 0.00738] * 2 and len(sidecar["frames"]) == 4
    expected = {"RepetitionTime": 0.4, "FlipAngle": 60, "MagneticFieldStrength": 2.89}
    assert sidecar.items() >= expected.items()
    write(scan_of(), path="out.nii", sink=nifti_sink)
    assert json.loads(Path("out.json").read_text())["EchoTime"] == 0.00492


def filled_with(value):
    names = {
        "subjectInformation": "patientName patientID patientBirthdate patientGender "
        "patientWeight_kg patientHeight_m",
        "studyInformation": "studyDate studyTime studyID accessionNumber referringPhysicianName "
        "studyDescription studyInstanceUID",
        "measurementInformation": "measurementID seriesDate seriesTime patientPosition "
        "protocolName sequenceName frameOfReferenceUID",
        "acquisitionSystemInformation": "systemVendor systemModel systemFieldStrength_T "
        "institutionName stationName deviceSerialNumber",
        "experimentalConditions": "H1resonanceFrequency_Hz",
        "encoding": "echoTrainLength",
        "sequenceParameters": "TR TE TI flipAngle_deg sequence_type",
    }
    return header(**{name: dict.fromkeys(text.split(), value) for name, text in names.items()})


ODD_VALUES = ["", "nan", "-1", "1e300", "0.2", "1.02.3", "2023-02-30", "山田" * 60]
ODD_VALUES += ["a\\b\tc\n^^^^^^d=e=f=g", "1." + "2" * 70, "٢٠٢٠-٠١-٠١", "0.0.0", "9.1.2"]


@pytest.mark.filterwarnings("error")  # pydicom's warnings would quote the values
@pytest.mark.parametrize("value", [None, *ODD_VALUES], ids=lambda value: ascii(value)[:14])
def test_any_header_gives_valid_dicom(value):
    write(scan_of(), b"" if value is None else filled_with(value))
    assert_is_valid()


def test_the_scans_of_a_study_share_its_uids_and_no_others_do():
    def uids(document, **options):
        write(scan_of(), document, **options)
        (file,) = read()
        return file.StudyInstanceUID, file.FrameOfReferenceUID

    def siemens(measurement, patient="A"):
        return header(
            subjectInformation={"patientID": patient},
            studyInformation={"studyTime": f"10:00:0{measurement[-1]}"},
            measurementInformation={"measurementID": measurement},
        )

    first = uids(siemens("45_1_2_3"))
    assert first == uids(siemens("45_1_2_4")) == uids(siemens("45_1_2_3"), patient_details=False)
    others = [siemens("45_1_9_3"), siemens("45_1_2_3", "B"), b"", b"", HEADER, HEADER]
    assert len({*first, *(uid for other in others for uid in uids(other))}) == 14
    own = header(
        studyInformation={"studyInstanceUID": "1.2.3"},
        measurementInformation={"frameOfReferenceUID": "1.2.4"},
    )
    assert uids(own) == ("1.2.3", "1.2.4")


def test_overwriting_leaves_no_stale_file_and_deletes_none_of_the_users():
    os.makedirs("out/.pico-recon.0123abcd.partial")  # left by a run that was killed
    write([*scan_of(repeats=3), image(np.ones((1, 4, 4)), G_FACTOR)], overwrite=False)
    earlier = read()[0].SeriesInstanceUID
    shutil.copy("out/0001_image/00002.dcm", "out/0001_image/best.dcm")
    own = [Path("out/notes.txt"), Path("out/0001_image/00009.dcm")]
    for path in own:
        path.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        write(scan_of(), overwrite=False)
    write(scan_of())
    assert sorted(os.listdir("out")) == ["0001_image", "notes.txt"]
    assert sorted(os.listdir("out/0001_image")) == ["00001.dcm", "00009.dcm", "best.dcm"]
    assert pydicom.dcmread("out/0001_image/00001.dcm").SeriesInstanceUID != earlier
    before = contents()
    with pytest.raises(InputError, match=r"00009\.dcm is in the way"):
        write(scan_of(repeats=9))
    assert contents() == before and all(path.read_text() == "mine" for path in own)


def test_an_interrupted_run_leaves_what_was_there(monkeypatch):
    def interrupted():
        yield from scan_of()
        assert not list(Path().rglob("*.dcm"))  # as a killed process would leave it
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(interrupted())
    assert not os.listdir()
    write(scan_of(repeats=2))
    before, rename, calls = contents(), Path.rename, []

    def interrupted_rename(source, target):
        rename(source, target)
        calls.append(source)
        if len(calls) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted_rename)
    with pytest.raises(KeyboardInterrupt):
        write(scan_of(repeats=3))
    assert contents() == before


def test_memory_follows_a_frame():
    write(scan_of(), path="imports")
    frame = np.ones((1, 512, 512), np.float32)
    peaks = []
    for count in (2, 10):
        tracemalloc.start()
        write(image(frame + n, repetition=n) for n in range(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < frame.nbytes


def test_several_inputs_get_a_folder_each_and_know_when_they_are_done():
    sources = [Path("a.h5"), Path("b.1.mrd")]
    (_, first), (_, second) = pickle.loads(
        pickle.dumps(plan(sources, Path("o"), "dicom", True, []))
    )
    assert (first.destination.path, second.destination.path) == (Path("o/a"), Path("o/b.1"))
    with first.writer.open(first.destination, HEADER) as add:
        add(scan_of()[0])
        assert first.state() is State.ABSENT
    assert (first.state(), second.state()) == (State.WHOLE, State.ABSENT)
    for output in ("-", "out.h5", "out.nii.gz"):
        with pytest.raises(InputError, match="needs a folder"):
            plan(sources[:1], Path(output), "dicom", True, [])
    sources[0].touch()
    assert plan(sources, Path(), "h5", True, [])[0][1].state() is State.ABSENT  # it is the input
