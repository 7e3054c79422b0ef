"""12-bit output for the console."""

import numpy as np
import pytest

from pico_recon import InputError
from pico_recon.formats.output import G_FACTOR
from pico_recon.formats.scanner import ScannerFormat
from pico_recon.simulate.objects import phantom
from support.cases import COVARIANCE, cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, SNR, G, replay


@pytest.mark.parametrize("noise", [1e-8, 1, 1e3])
def test_true_values_come_back_within_one_percent(noise):
    scan = cartesian().repeated(2).with_noise(COVARIANCE * noise)
    exact, stored = replay(scan), replay(scan, {"output.format": "scanner"})
    for series in (IMAGE, G, SNR, NOISE):
        pixels, meta, truth = stored[series], stored.meta(series), exact[series]
        assert pixels.dtype == np.uint16 and 2000 < pixels.max() <= 4095
        values = pixels * float(meta["RescaleSlope"])
        assert error(values, truth) < 0.002
        bright = truth > 0.02 * truth.max()
        np.testing.assert_allclose(values[bright], truth[bright], rtol=0.01)
        np.testing.assert_allclose(pixels / float(meta["GADGETRON_ScaleRatio"]), values, rtol=1e-6)
        assert meta["DataRole"] == ("Image" if series == IMAGE else "Quantitative")
        assert meta["SeriesDescriptionAdditional"] == meta["SequenceDescriptionAdditional"]
        assert meta["Keep_image_geometry"] == "1" and len(meta["ImageRowDir"]) == 3


def test_a_series_keeps_its_scale_while_its_frames_fit():
    scanner, values = ScannerFormat(), np.array([1.0, 1.5, 2])
    metas = [scanner.convert(G_FACTOR, gain * values, values)[1] for gain in (1, 0.8, 1.05, 1.5)]
    assert [meta["RescaleSlope"] == metas[0]["RescaleSlope"] for meta in metas] == [1, 1, 1, 0]


def grey(values, meta, prefix=""):
    """DICOM's linear window, from 0 for black to 1 for white."""
    centre, width = (int(meta[f"{prefix}Window{name}"]) for name in ("Center", "Width"))
    return np.clip((values - (centre - 0.5)) / (width - 1) + 0.5, 0, 1)


@pytest.mark.parametrize(
    ("noise", "acceleration", "averages"), [(1, 1, 1), (1e-4, 3, 1), (1e3, 2, 1), (1, 2, 16)]
)
def test_the_object_lies_in_the_middle_greys(noise, acceleration, averages):
    scan = cartesian(acceleration=(1, acceleration)).repeated(averages, "average")
    reply = replay(scan.with_noise(COVARIANCE * noise), {"output.format": "scanner"})
    for series in (IMAGE, G, SNR, NOISE):
        pixels, meta = reply[series][phantom((40, 36)) != 0], reply.meta(series)
        rescaled = grey(pixels * float(meta["RescaleSlope"]), meta)
        for shown in (rescaled, grey(pixels, meta, "GADGETRON_")):
            assert 0.3 < np.median(shown) < 0.7 and np.mean(shown == 1) < 0.1


def test_values_too_small_for_a_window_are_named():
    assert (
        "set by hand" in ScannerFormat().convert(G_FACTOR, np.full(4, 1e-3), np.ones(4))[2][0].text
    )


def test_a_map_too_wide_for_12_bits_says_so_and_is_not_clipped():
    values = np.array([1.0, 1.1, 1.2, 500])
    pixels, meta, warnings = ScannerFormat().convert(G_FACTOR, values, np.ones(4))
    assert pixels[-1] * float(meta["RescaleSlope"]) == pytest.approx(500, rel=1e-3)
    assert "too wide a range" in warnings[0].text


def test_a_complex_image_cannot_be_12_bit():
    with pytest.raises(InputError, match=r"output\.complex"):
        replay(cartesian(), {"output.format": "scanner", "output.complex": True})
