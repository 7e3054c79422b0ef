"""Siemens files that are written here, against the same scans in ISMRMRD."""

import gzip
import importlib
import io
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

from pico_recon import InputError, formats
from pico_recon.base.errors import TruncatedInput
from pico_recon.cli import main
from pico_recon.formats.input_file import InputFile, ReadOptions
from pico_recon.formats.readers import open_scan, read_noise
from pico_recon.pipeline.frames import ScanFrames
from pico_recon.pipeline.run import Pipeline
from pico_recon.scan.readout import NOISE
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.scans import NOISE_DWELL, RawScan, cartesian_scan
from support.cases import COILS, COVARIANCE, cartesian, coil_images
from support.dense import complex_noise
from support.epi import accelerated
from support.replay import Reply, assert_same_maps, read_file, replay, reply_of
from support.siemens import as_siemens
from support.twix import Line, Measurement, coil_list, measurement_of, write_dat

SHAPE = (32, 24)
SCAN = as_siemens(cartesian(SHAPE, oversampling=2).with_noise(COVARIANCE))
GAINS = [2 + 0.2j, 2 - 0.3j, 2.1 + 0j, -7.8 + 3.8j, 1.9 + 0.1j, 2 + 0j]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def clean():
    return replay(SCAN)


def dat(*measurements, vb=False):
    return write_dat(Path("raw.dat"), *measurements, vb=vb)


def recon(*measurements, vb=False, noise=None):
    with open_scan(dat(*measurements, vb=vb)) as scan:
        return reply_of(Pipeline(scan, Settings(), noise))


def noise_lines(scan=SCAN, dwell=NOISE_DWELL):
    """The scan's noise readouts, as they would be with this dwell time."""
    noise = scan.acquisitions[: -len(scan.imaging)]
    return [Line(a.data * np.sqrt(NOISE_DWELL / dwell), ["NOISEADJSCAN"]) for a in noise]


def adjustment(scan=SCAN, name="AdjCoilSens", dwell=5.0, uid=5):
    """With the body coil's noise, and the lines for the sensitivities of both coils."""
    elements = {f"H{n}": n for n in range(COILS)}
    settings = {"tProtocolName": name, "sRXSPEC.alDwellTime[0]": round(1000 * dwell)}
    settings |= coil_list(elements) | coil_list({"BC1": 0, "BC2": 1}, select=1)
    body = Line(complex_noise(1, 2, 256), ["NOISEADJSCAN"], head={"CoilSelect": 1})
    lines = [line for one in noise_lines(scan, dwell) for line in (body, one)]
    lines += [Line(complex_noise(2, COILS, 64)), replace(body, flags=[])]
    return Measurement(settings, lines, uid=uid)


def low_gain(line):
    data = line.data / np.array(GAINS)[:, None]
    return replace(line, data=data, flags=[*line.flags, "RAWDATACORRECTION"])


@pytest.mark.parametrize(
    ("name", "dwell"), [("AdjCoilSens", 5.0), ("AdjQuietCoilSens", 4.0), ("noise", 13.0)]
)
def test_the_noise_comes_from_the_adjustment_with_its_dwell_time(name, dwell, clean):
    noise = adjustment(name=name, dwell=dwell)
    if name == "noise":  # with imaging lines it would be a scan, whose noise has another dwell time
        noise = noise.changed(lines=noise_lines(dwell=dwell))
    reply = recon(noise, measurement_of(SCAN))
    assert_same_maps(reply, clean, 5e-3)
    assert reply.meta()["PICO_NoiseSource"] == "scan" and not reply.codes


def test_the_noise_within_an_earlier_scan_keeps_that_scans_dwell_time(clean):
    earlier = measurement_of(SCAN)
    earlier = earlier.changed(lines=noise_lines(dwell=30.0) + earlier.lines)
    assert_same_maps(recon(earlier, measurement_of(SCAN)), clean, 5e-3)


def test_an_adjustment_with_an_unexpected_dwell_time_earns_a_warning():
    odd = adjustment().changed({"sRXSPEC.alDwellTime[0]": 6000})
    assert "1.1 times the true one" in recon(odd, measurement_of(SCAN)).warnings


def test_an_adjustment_in_its_own_file_serves_as_noise(clean):
    noise = read_noise(write_dat(Path("adjustment.dat"), adjustment()))
    assert_same_maps(recon(measurement_of(SCAN), noise=noise), clean, 1e-2)


@pytest.mark.parametrize(
    ("vb", "fields", "dwell"),
    [
        (True, {}, 1e6 / 130 / 256),
        (False, {}, 30.0),
        (False, {"SoftwareVersions": "syngo MR XA30"}, 5.0),
        (False, {"tSequenceFileName": "%CustomerSeq%\\pulseq"}, 4.0),
    ],
)
def test_noise_within_the_scan_and_blocks_that_are_passed_over(vb, fields, dwell, clean):
    scan = measurement_of(SCAN, vb).changed(fields)
    lines = noise_lines(dwell=dwell) + scan.lines
    kinds = ("RTFEEDBACK", "HPFEEDBACK", "PHASCOR", "PHASESTABSCAN", "RETRO_DUMMYSCAN", "noname60")
    for number, kind in enumerate(kinds):
        lines.insert(34 + 3 * number, Line(complex_noise(0, COILS, 48), [kind], {"Lin": 16}))
        lines.insert(7 * number, Line(b"\xff" * 260, ["SYNCDATA"]))
    reply = recon(scan.changed(lines=lines), vb=vb)
    assert_same_maps(reply, clean, 5e-3)
    assert not reply.codes


@pytest.mark.parametrize("kind", ["order", "connections", "more elements"])
def test_the_adjustments_channels_are_matched_to_the_scans(kind, clean):
    noise, order = adjustment(), [3, 0, 5, 1, 2, 4]
    for line in noise.lines[1:-2:2]:
        line.data = line.data[order]
        if kind == "order":
            line.ids = order
        elif kind == "more elements":
            line.data = np.concatenate([line.data, complex_noise(3, 1, 256)])
    if kind != "order":
        elements = {f"H{element}": channel for channel, element in enumerate(order)}
        noise = noise.changed(coil_list(elements | ({"S1": 6} if kind == "more elements" else {})))
    assert_same_maps(recon(noise, measurement_of(SCAN)), clean, 5e-3)


def test_the_noise_of_another_coil_is_not_used(caplog):
    other = adjustment().changed(coil_list({f"S{n}": n for n in range(COILS)}))
    with open_scan(dat(other, measurement_of(SCAN))) as scan:
        assert not any(readout.has(NOISE) for readout in scan.readouts)
    assert "has other channels" in caplog.text


def test_the_adjustment_that_the_protocol_names_is_taken():
    scan = measurement_of(SCAN)
    scan.derived["ReconMeasDependencies"] = "0 6 5"
    with open_scan(dat(adjustment(uid=5), adjustment(uid=6), scan)) as opened:
        assert next(iter(opened.readouts)).stamp.measurement == 5


def test_the_noise_bandwidth_is_the_receivers_unless_the_noise_shows_another():
    def bandwidth(gain, lines=None):
        noise = adjustment()
        for line in noise.lines:
            line.data = np.fft.ifft(np.fft.fft(line.data) * gain(line.data.shape[1]))
        with open_scan(dat(noise.changed(lines=noise.lines[:lines]), measurement_of(SCAN))) as scan:
            return scan.header.noise_bandwidth

    def siemens(samples):
        return np.abs(np.fft.fftfreq(samples)) < 0.4

    assert bandwidth(siemens) == bandwidth(siemens, lines=2) == 0.793
    assert bandwidth(np.ones) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("which", ["centre", "all"])
def test_lines_of_the_low_gain_are_corrected(which, clean):
    scan = measurement_of(SCAN).changed(gains=GAINS)
    central = range(12, 20) if which == "centre" else range(SHAPE[0])
    lines = [low_gain(line) if line.counters["Lin"] in central else line for line in scan.lines]
    # The factors are in the order of the channel IDs, whatever that of a readout.
    order = [2, 1, 0, 5, 4, 3]
    lines[-9:] = [replace(line, data=line.data[order], ids=order) for line in lines[-9:]]
    reply = recon(adjustment(), scan.changed(lines=lines))
    assert_same_maps(reply, clean, 5e-3)
    assert not reply.codes


def test_lines_of_an_unknown_gain_or_sign_earn_a_warning():
    scan = measurement_of(SCAN)
    scan.lines[0].flags.append("RAWDATACORRECTION")
    scan.lines[8].flags.append("SIGNREV")
    warnings = recon(adjustment(), scan).warnings
    assert "gain factors are not in the file" in warnings and "reversal of their sign" in warnings


def test_each_echo_has_its_own_dwell_time_and_echo_time():
    scan = measurement_of(as_siemens(cartesian(SHAPE).repeated(3, "contrast")))
    settings = {"sRXSPEC.alDwellTime[1]": 8000, "alTE[0]": 2460, "alTE[1]": 4920, "alTE[2]": 7380}
    with open_scan(dat(scan.changed(settings | {"alTE[3]": 9000}))) as opened:
        assert {(r.counters.contrast, r.dwell) for r in opened.readouts} == {(0, 4), (1, 8), (2, 4)}
        assert opened.header.echo_times == (2.46, 4.92, 7.38)


def volume():
    """Oversampled along all three axes."""
    kspace = on_grid(coil_images((4, 12, 8)), (6, 16, 16))
    return cartesian_scan(kspace, image_shape=(4, 12, 8))


def partial_fourier():
    """The scanner counts from the first line that it acquires."""
    scan = cartesian(SHAPE, (1, 1), 0, oversampling=2)
    lines = scan.acquisitions[8:]
    for line in lines:
        line.idx.kspace_encode_step_1 -= 8
    limit = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1
    limit.maximum, limit.center = 23, 8
    return RawScan(scan.header, lines)


def separate_reference():
    """With half the resolution along the readout, and lines that are counted from 0."""
    scan = cartesian(SHAPE, calibration=0, oversampling=2)
    reference = cartesian_scan(on_grid(coil_images(SHAPE), (32, 48))[:, 8:24, 12:36]).acquisitions
    for line in reference:
        line.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    return RawScan(scan.header, reference + scan.acquisitions)


@pytest.mark.parametrize("make", [volume, partial_fourier, separate_reference])
def test_cartesian_scans_give_the_maps_of_ismrmrd(make):
    scan = as_siemens(make().with_noise(COVARIANCE))
    reply, reference = recon(adjustment(scan), measurement_of(scan)), replay(scan)
    assert_same_maps(reply, reference, 1e-2)
    assert reply.images[0].field_of_view[:] == reference.images[0].field_of_view[:]
    assert reply.codes == reference.codes


@pytest.mark.parametrize(
    ("code", "mode"), [(0x02, "embedded"), (0x04, "separate"), (0x80, "embedded")]
)
def test_the_mode_of_the_reference_scan_is_read(code, mode):
    with open_scan(dat(measurement_of(SCAN).changed({"sPat.ucRefScanMode": code}))) as scan:
        assert scan.header.encoding(0).calibration_mode == mode


@pytest.mark.parametrize("reference", ["epi", "gradient echo"])
def test_accelerated_epi_gives_the_maps_of_ismrmrd(reference):
    scan = as_siemens(accelerated(coil_images((32, 32)), reference).with_noise(COVARIANCE))
    described = scan.header.encoding[0].trajectoryDescription.userParameterLong
    times = {parameter.name: int(parameter.value) for parameter in described}
    epi = measurement_of(scan).changed({"ucSequenceType": 4, "sPat.ucRefScanMode": 4})
    epi.derived |= {
        "alRegridMode": 2,
        "alRegridRampupTime": times["rampUpTime"],
        "alRegridRampdownTime": times["rampDownTime"],
        "alRegridFlattopTime": times["flatTopTime"],
        "alRegridDelaySamplesTime": times["acqDelayTime"],
    }
    assert_same_maps(recon(adjustment(scan), epi), replay(scan), 1e-2)


@pytest.mark.parametrize(
    ("fields", "flag", "cause"),
    [
        ({"sSliceAcceleration.lMultiBandFactor": 9}, "ONLINE", "multiband factor is 9"),
        ({"sKSpace.ucTrajectory": "0x2"}, "ONLINE", "radial scan"),
        ({"sKSpace.ucTrajectory": 8}, "ONLINE", "BLADE"),
        ({"alRegridMode": 4}, "ONLINE", "not a trapezoid"),
        ({"sKSpace.lBaseResolution": 10**6}, "ONLINE", "above the limit"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused_by_name(fields, flag, cause, capsys):
    scan = measurement_of(SCAN).changed(fields)
    scan.lines[0].flags.append(flag)
    assert main(["recon", str(dat(scan)), "-o", "out.h5"]) == 2
    assert cause in capsys.readouterr().err


def test_a_measurement_is_chosen_by_its_number():
    first = measurement_of(SCAN).changed({"tProtocolName": "first"}, uid=6)
    path = dat(adjustment(), first, measurement_of(SCAN))
    for number, uid in ((None, 7), (2, 6), (3, 7)):
        with open_scan(path, ReadOptions(number)) as scan:
            assert list(scan.readouts)[-1].stamp.measurement == uid
    listed = r"holds 1 \(AdjCoilSens\), 2 \(MID 6\), 3 \(MID 7\)$"
    for number, cause in ((4, listed), (0, listed), (1, "is an adjustment")):
        with pytest.raises(InputError, match=cause), open_scan(path, ReadOptions(number)):
            pass


@pytest.mark.parametrize(
    ("name", "encoding"), [("山田^Åsà", "utf-8"), ("Müller^Zoë & Co", "cp1252"), ("007", "utf-8")]
)
def test_patient_details_reach_a_valid_header(name, encoding):
    scan = measurement_of(SCAN).changed({"alTR[0]": 9500}, encoding=encoding)
    scan.derived |= {"tPatientName": name, "PatientID": "0042", "PatientBirthDay": "19800229"}
    with open_scan(dat(scan)) as opened:
        header = ismrmrd.xsd.CreateFromDocument(opened.document)
    subject = header.subjectInformation
    assert (subject.patientName, subject.patientID) == (name, "0042")
    assert str(subject.patientBirthdate) == "1980-02-29" and header.sequenceParameters.TR == [9.5]


@pytest.mark.parametrize(("vb", "fault"), [(False, "cut"), (True, "zeros"), (False, "garbage")])
def test_a_broken_file_gives_its_whole_frames_and_names_the_rest(vb, fault, capsys):
    scan = as_siemens(cartesian(SHAPE).repeated(2, "slice").repeated(3).with_noise(COVARIANCE))
    lines = measurement_of(scan, vb)
    lines.lines.sort(key=lambda line: (line.counters["Rep"], line.counters["Lin"]))
    lines.lines[:0] = noise_lines(scan, 30.0)
    sizes = [len(dat(lines.changed(lines=lines.lines[:n]), vb=vb).read_bytes()) for n in (100, 101)]
    end_block = 160 + (128 if vb else 192)
    raw = dat(lines, vb=vb).read_bytes()
    kept = sizes[0] - end_block
    rest = {
        "cut": raw[kept : (kept + sizes[1] - end_block) // 2],
        "zeros": bytes(len(raw) - kept),
        "garbage": np.random.default_rng(0).bytes(len(raw) - kept),
    }
    Path("raw.dat").write_bytes(raw[:kept] + rest[fault])
    assert main(["recon", "raw.dat", "-o", "out.h5"]) == 1
    whole = Reply(replay(RawScan(scan.header, scan.acquisitions[:80])).images)
    assert_same_maps(read_file("out.h5"), whole, 1e-2)
    errors = capsys.readouterr().err
    assert all(f"slice {n}, repetition 1: no image" in errors for n in (0, 1))
    assert "no line: slice 0, repetition 2; slice 1, repetition 2" in errors


def test_a_scan_that_the_operator_stopped_is_not_taken_for_a_whole_one():
    scan = measurement_of(SCAN)
    assert "incomplete" in recon(adjustment(), scan.changed(lines=scan.lines[:19])).errors[0]


def test_any_cut_or_changed_byte_gives_readouts_or_a_message_without_the_patient():
    raw = dat(adjustment().changed(lines=noise_lines()[:1]), measurement_of(SCAN)).read_bytes()
    random = np.random.default_rng(0)
    places = [*range(0, 32, 3), *random.integers(10240, 32000, 20)]
    for place in places:
        for broken in (raw[:place], raw[:place] + b"\xff" * 8 + raw[place + 8 :]):
            Path("raw.dat").write_bytes(broken)
            try:
                with open_scan(Path("raw.dat")) as scan:
                    assert list(scan.readouts) and len(broken) == len(raw)
            except InputError as error:
                assert "Secret" not in str(error)


def test_memory_follows_a_frame_although_the_slices_are_interleaved():
    def peak(slices):
        scan = measurement_of(cartesian(SHAPE, (1, 1), 0)).changed({"sSliceArray.lSize": slices})
        data = complex_noise(0, 32, 256)
        lines = [
            replace(line, data=data, counters=line.counters | {"Sli": number})
            for line in scan.lines
            for number in range(slices)
        ]
        path = dat(scan.changed(lines=lines))
        tracemalloc.start()
        with open_scan(path) as opened:
            frames = ScanFrames(opened, Settings(), needs_calibration=False)
            assert [raw.key.slice for raw, _ in frames] == list(range(slices))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(20) < 1.3 * peak(2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1.0 2.0\n3.0 4.0\n" * 9, "does not start as Siemens raw data"),
        (bytes(20_000), "does not start as Siemens raw data"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (gzip.compress(b"raw"), "unpack it"),
        (bytes(128) + b"DICM", "is DICOM"),
    ],
    ids=["text", "zeros", "pointer", "gzip", "DICOM"],
)
def test_a_foreign_file_is_named(content, cause):
    Path("raw.dat").write_bytes(content)
    with pytest.raises(InputError, match=cause), open_scan(Path("raw.dat")):
        pass


@pytest.mark.parametrize("vb", [False, True])
def test_a_file_is_recognised_under_any_name_but_not_in_a_pipe(vb, monkeypatch):
    path = dat(measurement_of(SCAN), vb=vb).rename("raw.h5")
    with open_scan(path) as scan:
        assert len(list(scan.readouts)) == len(SCAN.imaging)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    with pytest.raises(InputError, match="cannot come through a pipe"), open_scan(Path("-")):
        pass


def test_recognising_a_file_does_not_import_twixtools(monkeypatch):
    path = dat(measurement_of(SCAN))
    for name in [name for name in sys.modules if "twix" in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "twixtools", None)  # so that importing it fails
    monkeypatch.delattr(formats, "twix")
    reader = importlib.import_module("pico_recon.formats.twix.reader")
    with path.open("rb") as file:
        assert reader.recognises(InputFile(path, file, ReadOptions()))


def test_channels_that_change_within_the_scan_end_it():
    scan = measurement_of(cartesian(SHAPE).repeated(2))
    scan.lines[-1].ids = [0, 1, 2, 3, 4, 9]
    with open_scan(dat(scan)) as opened, pytest.raises(TruncatedInput, match="channels change"):
        list(opened.readouts)
