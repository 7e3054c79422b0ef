"""g and SNR of real scans against those of other people's tools. `pytest -s` prints the figures."""

import numpy as np
import pytest

from pico_recon import reconstruct

# The data are not of the stated covariance's level, which the other tools do not check.
AS_STATED = {"recon.lambda": 0, "input.check_noise": False}
ROWS = np.arange(96)[:, None]


def test_snr_and_g_are_mr_optimums_with_its_covariance_and_support(shared):
    peer = np.load(shared / "peers/mr_optimum.npz")
    kspace, options = peer["kspace"], {"noise_covariance": peer["noise_covariance"]}
    full = reconstruct(kspace, settings=AS_STATED, **options)
    inside = peer["snr_b1"] > 0
    snr_ratio = np.median(full.snr[inside] / peer["snr_b1"][inside])
    print(f"SNR over MR Optimum's: {snr_ratio:.4f}")
    assert snr_ratio == pytest.approx(1, abs=0.005)

    for factor in (2, 3, 4):
        theirs = peer[f"g_R{factor}"]
        support = theirs > 0
        maps, mask = full.coil_maps * support, ROWS % factor == 0
        g = reconstruct(kspace, maps, mask=mask, settings=AS_STATED, **options).g
        ratio = np.median(g[support]) / np.median(theirs[support])
        scatter = np.std(g[support] / theirs[support])
        print(f"R = {factor}: median g over MR Optimum's {ratio:.4f}, scatter {scatter:.1%}")
        assert ratio == pytest.approx(1, abs=0.005)
        assert scatter < 0.05  # each tool has its own coil maps


def test_g_is_the_published_map_of_chiews_tutorial_within_its_scatter(shared):
    peer = np.load(shared / "peers/chiew.npz")
    options = {"mask": ROWS % 4 == 0, "noise_covariance": 1.0, "settings": AS_STATED}
    g = reconstruct(peer["kspace"], peer["coil_maps"], **options).g
    ratio = g[g > 0] / peer["published_g_R4"][g > 0]
    print(f"g over the published map: median {np.median(ratio):.4f}, scatter {ratio.std():.1%}")
    assert np.median(ratio) == pytest.approx(1, abs=0.005)
    assert ratio.std() < 1 / np.sqrt(2 * 100)  # that of a ratio of two maps of 100 replicas
