"""A file is read frame by frame, and gives the frames of the order in which it was acquired."""

import dataclasses
import weakref
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.frames import ScanFrames
from pico_recon.scan.assembly.index import index_of
from pico_recon.scan.readout import CALIBRATION, PHASE_CORRECTION, Readout
from pico_recon.settings import Settings
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import cartesian, coil_images, with_separate_calibration
from support.twix import measurement_of, write_dat

LINES = 16


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interleaved(scan, count, counter="slice"):
    """Each line for all the values of `counter`, before the next line."""
    readouts = [copy_of(a, **{counter: n}) for a in scan.acquisitions for n in range(count)]
    return RawScan(scan.repeated(count, counter).header, readouts)


def lines_of(channels, samples):
    return cartesian_scan(np.ones((channels, LINES, samples)))


def shots_of(channels, samples):
    return epi_scan(coil_images((LINES, samples // 2), channels), shots=2)


def with_own_calibration_space(channels, samples):
    images = np.ones((channels, LINES, samples))
    return with_separate_calibration(lines_of(channels, samples), images, (LINES, samples), 2)


def as_ismrmrd(scan):
    return scan.write(Path("raw.h5"))


def as_siemens_epi(scan):
    return write_dat(Path("raw.dat"), measurement_of(scan).changed({"ucSequenceType": 4}))


@pytest.mark.parametrize(
    ("make", "counter", "write"),
    [
        (lines_of, "slice", as_ismrmrd),
        (lines_of, "phase", as_ismrmrd),
        (with_own_calibration_space, "slice", as_ismrmrd),
        (shots_of, "slice", as_ismrmrd),
        (shots_of, "slice", as_siemens_epi),
    ],
)
def test_few_lines_are_held_although_the_frames_are_interleaved(make, counter, write, monkeypatch):
    """tracemalloc does not see the samples that HDF5 allocates, so live arrays are counted."""
    held, counts, made = weakref.WeakValueDictionary(), [], Readout.__init__

    def counted(readout, data, **fields):
        made(readout, data, **fields)
        if not readout.has(PHASE_CORRECTION | CALIBRATION):  # those of every slice stay
            held[id(data)] = data
            counts.append(len(held))

    monkeypatch.setattr(Readout, "__init__", counted)
    with open_scan(write(interleaved(make(2, 16), 12, counter))) as scan:
        frames = ScanFrames(scan, Settings(), needs_calibration=False)
        assert [getattr(raw.key, counter) for raw, _ in frames] == list(range(12))
    assert LINES <= max(counts) <= 3 * LINES


def frames_of(path, settings, in_file_order):
    """Readouts are told apart by their time stamps."""

    def name(readout):
        return readout.stamp.time, [line.stamp.time for line in readout.phase_correction]

    with open_scan(path) as scan:
        scan = dataclasses.replace(scan, reordered=None) if in_file_order else scan
        frames = ScanFrames(scan, Settings().updated(settings), needs_calibration=False)
        return [(raw.key, raw.fault, list(map(name, raw.readouts))) for raw, _ in frames]


@pytest.mark.parametrize("settings", [{}, {"input.frame_counter": "average"}])
@pytest.mark.parametrize("make", [lines_of, shots_of])
@pytest.mark.parametrize("layout", [(-1,), (1, -1)])
def test_a_shuffled_file_gives_the_frames_of_its_own_order(make, settings, layout):
    scan = make(1, 16).repeated(2, "average").repeated(2, "contrast").repeated(2, "slice")
    np.random.default_rng(0).shuffle(scan.acquisitions)
    for time, readout in enumerate(scan.acquisitions):
        readout.acquisition_time_stamp = time
    path = as_ismrmrd(scan)
    with h5py.File(path, "r+") as file:
        rows = file["dataset"].pop("data")[()]
        file["dataset/data"] = rows.reshape(layout)
    expected = frames_of(path, settings, in_file_order=True)
    assert frames_of(path, settings, in_file_order=False) == expected
    assert len(expected) == (8 if settings else 4)


def test_interleaved_slices_that_all_break_off_are_all_refused():
    scan = interleaved(lines_of(1, 16), 3)
    del scan.acquisitions[-3 * 4 :]
    assert not any(a.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE) for a in scan.acquisitions)
    faults = [fault for _, fault, _ in frames_of(as_ismrmrd(scan), {}, in_file_order=False)]
    assert faults == ["the frame is incomplete: only 12 of its readouts came"] * 3


def test_a_field_map_among_the_lines_is_whole_before_the_first_echo_leaves():
    scan = interleaved(cartesian((LINES, 16)), 2, "contrast")
    field_map = [copy_of(a) for a in scan.acquisitions]
    for readout in field_map:
        readout.data[:] *= 1j**readout.idx.contrast
        readout.clear_all_flags()
        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    both = RawScan(scan.header, field_map + scan.acquisitions).repeated(2, "slice")
    with open_scan(as_ismrmrd(both)) as source:
        frames = ScanFrames(
            source,
            Settings().updated({"field_map.echo_time_difference": 2}),
            needs_calibration=False,
        )
        assert [len(frames.field_maps.dual_echo.slabs()) for _ in frames] == [1, 1, 2, 2]


def test_phase_correction_stays_before_its_shot_although_the_header_names_no_epi():
    scan = shots_of(1, 16).repeated(2)
    scan.header.encoding[0].trajectory = ismrmrd.xsd.trajectoryType.CARTESIAN
    scan.header.encoding[0].trajectoryDescription = None
    scan.header.sequenceParameters = None
    with open_scan(as_ismrmrd(scan)) as source:
        assert not source.header.encoding(0).is_epi
        order = index_of(source.header, source.contents).order
    assert order.tolist() == list(range(len(scan.acquisitions)))
