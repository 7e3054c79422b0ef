"""What a NIfTI output replaces, where it leaves room, and what it says of itself."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest

from pico_recon.base.errors import InputError
from pico_recon.base.safe_files import NameTaken
from pico_recon.cli import main
from pico_recon.formats.completeness import MARK, Completeness, State
from pico_recon.formats.nifti import nifti_sink, nifti_state
from pico_recon.formats.output import G_FACTOR, IMAGE, Destination
from support import outputs
from support.cases import COVARIANCE, cartesian
from support.outputs import HEADER, header, image, scan_of, stamped

PIXELS = np.ones((1, 7, 10), np.float32)
UNEVEN = (0, 4, 20)
FIVE_SLICES = (
    b"<ismrmrdHeader><encoding><encodingLimits><slice><maximum>4</maximum></slice>"
    b"</encodingLimits></encoding></ismrmrdHeader>"
)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(images, path="scan.nii", document=HEADER, **options):
    outputs.write(images, document, path, nifti_sink, **options)


def with_maps(heights):
    return [
        image(PIXELS, series, height=height, slice=index)
        for index, height in enumerate(heights)
        for series in (IMAGE, G_FACTOR)
    ]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def kept():
    (folder,) = Path().glob("kept-*")
    return folder


def test_overwrite_removes_all_of_the_earlier_output():
    write(with_maps(UNEVEN))
    assert len(files()) == 9
    Path("scan_2.txt").write_text("notes")
    write(scan_of())
    assert sorted(os.listdir()) == ["scan.json", "scan.nii", "scan_2.txt"]


@pytest.mark.parametrize("other", ["scan_2.nii", "scan_g.nii", "scan_3_g.nii"])
def test_another_scans_output_is_neither_removed_nor_replaced(other):
    write(with_maps(UNEVEN), other)
    theirs = files()
    for _ in range(2):
        write(scan_of())
    assert files().items() > theirs.items()
    before = files()
    with pytest.raises(NameTaken, match=f"{other} exists and is not from an earlier scan.nii"):
        write(with_maps(UNEVEN))
    assert files() == before and nifti_state(kept() / "scan.nii") is State.WHOLE


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("scan_2.nii", "a part of scan.nii"),
        ("scan_g.nii", "a part of scan.nii"),
        ("scan.nii.gz", "the sidecar of scan.nii"),
    ],
)
def test_no_output_takes_a_file_of_another(name, cause):
    write(with_maps(UNEVEN))
    before = files()
    with pytest.raises(InputError, match=cause):
        write(scan_of(), name)
    assert files() == before and len(os.listdir()) == len(before)


def test_a_stale_stack_is_in_the_way_without_overwrite():
    write(scan_of(heights=UNEVEN))
    for name in ("scan.nii", "scan.json"):
        os.remove(name)
    with pytest.raises(InputError, match=r"scan_2\.json exists"):
        write(scan_of(), overwrite=False)


def as_before_0_5(stem, slice_, describes_channels):
    """With the sidecar of a stored release."""
    sidecar = json.loads((Path(__file__).parents[1] / "data/version_2/volume.json").read_text())
    frame = sidecar["frames"][0] | {"slice": slice_}
    if not describes_channels:
        del frame["PICO_ChannelNames"]
    Path(f"{stem}.json").write_text(json.dumps(sidecar | {"frames": [frame]}))
    for series in ("", "_g", "_response"):
        nibabel.save(nibabel.Nifti1Image(PIXELS.T, np.eye(4)), f"{stem}{series}.nii")


@pytest.mark.parametrize(
    ("slice_", "describes_channels", "is_own"),
    [(1, False, True), (1, True, False), (0, False, False)],
)
def test_the_stacks_of_an_earlier_release_are_known_by_their_sidecars(
    slice_, describes_channels, is_own
):
    as_before_0_5("scan_2", slice_, describes_channels)
    second = set() if is_own else set(files())
    as_before_0_5("scan", 0, describes_channels=True)
    assert nifti_state(Path("scan.nii")) is State.UNMARKED
    write(scan_of())
    assert set(files()) == {"scan.nii", "scan.json"} | second


@pytest.mark.parametrize("name", ["scan.nii", "scan_g.nii", "scan.json"])
def test_a_file_that_appears_during_the_run_stays_and_so_does_the_result(name):
    destination = Destination(Path("scan.nii"), overwrite=False)
    with pytest.raises(NameTaken, match="kept as kept-"), nifti_sink(destination, HEADER) as add:
        for one in with_maps([0]):
            add(one)
        Path(name).write_text("mine")
    assert files() == {name: b"mine"} and len(os.listdir()) == 2
    assert sorted(os.listdir(kept())) == ["scan.json", "scan.nii", "scan_g.nii"]


def test_a_stopped_run_replaces_nothing_and_names_the_maps_that_it_lacks():
    write(with_maps([0, 4]))
    before = files()
    with pytest.raises(NameTaken):
        write(with_maps([0, 4])[:-1], completeness=Completeness(stopped=True))
    assert files() == before and nifti_state(kept() / "scan.nii") is State.INCOMPLETE
    sidecar = json.loads((kept() / "scan.json").read_text())
    assert sidecar["missing"] == [{"z": 1, "volume": 0, "series": ["g"]}]


def test_the_next_run_removes_what_a_killed_one_left():
    with nifti_sink(Destination(Path("scan.nii")), HEADER) as add:
        add(image(PIXELS))
        (work,) = Path().iterdir()
        shutil.copytree(work, ".scan.nii.0123abcd.partial")  # nobody holds the copy's lock
    write(scan_of())
    assert sorted(os.listdir()) == ["scan.json", "scan.nii"]


@pytest.mark.parametrize("lost", ["scan.json", "scan_g.nii", "scan_3.nii", "scan_2.json"])
def test_an_output_that_lacks_a_file_is_not_whole(lost):
    assert nifti_state(Path("scan.nii")) is State.ABSENT
    write(with_maps(UNEVEN))
    assert nifti_state(Path("scan.nii")) is State.WHOLE
    os.remove(lost)
    assert nifti_state(Path("scan.nii")) is State.INCOMPLETE


def test_the_ending_may_be_in_capitals():
    assert main(["recon", str(cartesian((16, 16)).write(Path("raw.h5"))), "-o", "o.NII.GZ"]) == 0
    assert Path("o_g.NII.GZ").read_bytes()[:2] == b"\x1f\x8b" and Path("o.json").exists()
    assert nibabel.load("o.NII.GZ").shape == (16, 16, 1)


@pytest.mark.parametrize(("failed", "step"), [(2, 5), (0, 5), (2, 0)])
def test_a_failed_slice_is_zero_in_one_volume(failed, step):
    scan = cartesian((16, 16)).repeated(5, "slice").with_noise(COVARIANCE)
    for a in scan.imaging:
        a.position[2] = step * a.idx.slice
    assert main(["recon", str(scan.write(Path("whole.h5"))), "-o", "whole.nii"]) == 0
    next(a for a in scan.imaging if a.idx.slice == failed).data[:] = np.nan
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out.nii"]) == 1
    assert len(list(Path().glob("out*"))) == 5
    for series in ("", "_g", "_snr", "_noise"):
        ours, whole = (nibabel.load(f"{name}{series}.nii") for name in ("out", "whole"))
        expected = whole.get_fdata() * (np.arange(5) != failed)
        np.testing.assert_allclose(ours.get_fdata(), expected, rtol=1e-4)
        np.testing.assert_allclose(ours.affine, whole.affine)
    sidecar = json.loads(Path("out.json").read_text())
    assert [place["z"] for place in sidecar["missing"]] == [failed]
    assert not sidecar[MARK]["whole"] and nifti_state(Path("out.nii")) is State.INCOMPLETE


@pytest.mark.parametrize("step", [4, 0])
def test_inner_slices_that_never_came_are_zero_too(step):
    write([image(PIXELS, height=step * n, slice=n) for n in (0, 1, 4)], document=FIVE_SLICES)
    volume = nibabel.load("scan.nii")
    assert volume.get_fdata()[0, 0].tolist() == [1, 1, 0, 0, 1]
    assert volume.header.get_zooms()[2] == pytest.approx(step or 3)


def test_uneven_slices_are_not_taken_for_a_stack_with_gaps():
    write(scan_of(heights=(0, 4, 8, 12, 20)), document=FIVE_SLICES)
    assert len(files()) == 10


def time_axis(path="scan.nii"):
    fields = nibabel.load(path).header
    return round(float(fields["pixdim"][4]), 6), fields.get_xyzt_units()[1]


def test_a_siemens_time_series_has_its_step(shared):
    assert main(["recon", str(shared / "faults/files/time_series.dat"), "-o", "o.nii.gz"]) == 0
    assert time_axis("o.nii.gz") == time_axis("o_snr.nii.gz") == (0.8, "sec")


@pytest.mark.parametrize(
    ("counter", "ticks", "tr", "expected"),
    [
        ("repetition", (100, 420, 741), 801, (0.801, "sec")),
        ("repetition", (100, 420, 740), 5, (0.8, "sec")),  # the header has a line's time
        ("repetition", (34_559_900, 220, 540), 5, (0.8, "sec")),  # over midnight
        ("repetition", (0, 0, 0), 800, (0.8, "sec")),
        ("repetition", (100, 420, 2000), 800, (1, "unknown")),
        ("phase", (4, 20, 36), 5, (0.04, "sec")),
        ("contrast", (4, 20, 36), 800, (1, "unknown")),
    ],
)
def test_the_fourth_axis_has_a_step_only_if_it_is_even_time(counter, ticks, tr, expected):
    frames = [
        stamped(image(PIXELS, **{counter: n}), time=tick, physiology_times=(tick, 0, 0))
        for n, tick in enumerate(ticks)
    ]
    write(frames, document=header(sequenceParameters={"TR": tr}))
    assert time_axis() == expected


@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz"])
def test_only_a_few_frames_are_in_memory(name):
    shape, count = (1, 256, 256), 40
    tracemalloc.start()
    try:
        write((image(np.full(shape, n, np.float32), repetition=n) for n in range(count)), name)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 4 * np.prod(shape)
    assert nibabel.load(name).get_fdata()[3, 5, 0].tolist() == list(range(count))
