"""The gadget, started as Gadgetron starts it, on streams recorded from Gadgetron."""

import pytest

from pico_recon.cli import main
from support.cases import COVARIANCE, cartesian
from support.dense import error
from support.peers import configuration, recording, through_gadget, through_gadget_in_a_thread
from support.replay import NOISE, SNR, read_file, replay


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("a_noiseadjust", "cartesian_r2"),
        ("b_remove_oversampling", "cartesian_r2"),
        ("e_radial", "radial"),
        ("f_waveforms", "cartesian_r2_waveforms"),
    ],
)
def test_a_recording_gives_the_snr_of_replay(shared, tmp_path, name, source, capfd):
    reply = through_gadget_in_a_thread(recording(shared, name, **{"noise_map.samples": 24}))
    assert capfd.readouterr().out == "", "stdout must stay clean"
    assert [image.image_series_index for image in reply.images] == [1, 20, 300, 3000]
    assert reply.order == [1022] * 4
    assert reply.meta(NOISE)["PICO_NoiseSource"] == "upstream"
    raw, output = shared / "streams" / f"{source}.h5", tmp_path / "out.h5"
    assert main(["recon", str(raw), "-o", str(output), "--set", "noise_map.samples=24"]) == 0
    assert error(reply[SNR], read_file(output)[SNR]) < 0.01


def test_a_bad_property_is_an_error_after_the_whole_scan():
    scan = cartesian().repeated(200)
    reply = through_gadget_in_a_thread(configuration(**{"recon.lamda": 1}) + scan.stream())
    assert reply.order == [8] and "the nearest is recon.lambda" in reply.errors[0]


def test_a_dropped_connection_keeps_the_whole_frames_and_ends_the_process():
    scan = cartesian().repeated(3).with_noise(COVARIANCE)
    reply = through_gadget(configuration() + scan.stream()[:-20_000], hang_up=True)
    assert [image.repetition for image in reply.series(SNR)] == [0, 1]
    assert "repetition 2" in reply.errors[0] and "truncated" in reply.errors[0]
    assert error(reply.stack(SNR), replay(scan).stack(SNR)[:2]) < 1e-3
