"""12-bit output for the console."""

import numpy as np
import pytest

from pico_recon import InputError
from pico_recon.mrd.scanner import ScannerFormat
from pico_recon.mrd.series import G_FACTOR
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
        assert 0 < int(meta["WindowCenter"]) < int(meta["WindowWidth"]) <= 4095
        assert meta["DataRole"] == ("Image" if series == IMAGE else "Quantitative")
        assert meta["SeriesDescriptionAdditional"] == meta["SequenceDescriptionAdditional"]
        assert meta["Keep_image_geometry"] == "1" and len(meta["ImageRowDir"]) == 3
    assert stored.meta(G, 0)["RescaleSlope"] == stored.meta(G, 1)["RescaleSlope"]


def test_a_map_too_wide_for_12_bits_says_so_and_is_not_clipped():
    pixels, meta, warnings = ScannerFormat().convert(G_FACTOR, np.array([1.0, 1.1, 1.2, 500]))
    assert pixels[-1] * float(meta["RescaleSlope"]) == pytest.approx(500, rel=1e-3)
    assert "too wide a range" in warnings[0]


def test_a_complex_image_cannot_be_12_bit():
    with pytest.raises(InputError, match=r"output\.complex"):
        replay(cartesian(), {"output.format": "scanner", "output.complex": True})
