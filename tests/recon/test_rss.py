import numpy as np
import pytest

import pico_recon
from pico_recon.simulate.kspace import on_grid, radial, spiral
from support.cases import COVARIANCE, assert_matches_repeats, cartesian, coil_images, non_cartesian
from support.dense import complex_noise, error
from support.replay import NOISE, replay

RSS = {"recon.method": "rss"}


def test_the_image_is_the_root_sum_of_squares_in_units_of_the_noise():
    images = coil_images((9, 21, 16))
    result = pico_recon.reconstruct(on_grid(images), noise_covariance=0.02, settings=RSS)
    assert error(result.image, np.linalg.norm(images, axis=0) / 0.1) < 1e-5
    np.testing.assert_allclose([result.noise, result.g], 1, rtol=1e-5)


@pytest.mark.parametrize("kind", ["partial", "spiral"])
def test_the_maps_match_repeats(kind):
    if kind == "spiral":
        scan = non_cartesian(spiral(24, 4, 300), (24, 24))
    else:
        scan = cartesian((32, 24), (1, 1), 0, oversampling=2)
        scan.acquisitions = scan.acquisitions[10:]
        scan.header.encoding[0].encodingLimits.kspace_encoding_step_1.minimum = 10
    assert_matches_repeats(replay(scan.repeated(30).with_noise(COVARIANCE), RSS), flat=True)


def test_the_bias_of_faint_voxels_can_be_taken_out_of_the_snr_map():
    coils, true_snr = 16, 5.0
    images = np.full((coils, 64, 64), true_snr / np.sqrt(coils))
    kspace = on_grid(images) + np.sqrt(2) * complex_noise(0, *images.shape)
    plain, corrected, replicas = (
        pico_recon.reconstruct(kspace, noise_covariance=2, settings={**RSS, "noise_map": more})
        for more in ({}, {"correct_rss_bias": True}, {"estimator": "pmr", "samples": 20})
    )
    assert plain.snr.mean() == pytest.approx(np.sqrt(true_snr**2 + 2 * coils - 1), rel=0.01)
    assert corrected.snr.mean() == pytest.approx(true_snr, rel=0.03)
    np.testing.assert_array_equal(corrected.image, plain.image)
    # Such voxels vary less than bright ones, which replicas show in part.
    assert plain.image.real.std() < replicas.noise.mean() < 0.95 * plain.noise.mean()


@pytest.mark.parametrize("estimator", ["pico", "pmr", "coloured"])
def test_the_sampling_estimators_agree_in_bright_voxels(estimator):
    scan = cartesian((24, 16), (1, 1), 0).with_noise(COVARIANCE)
    reply = replay(scan, {**RSS, "noise_map": {"estimator": estimator, "samples": 60}})
    assert np.sqrt(np.mean(reply[NOISE][reply[300] > 20] ** 2)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", ["lines", "spokes", "interleaves"])
def test_undersampled_data_get_a_message_that_names_the_other_methods(kind):
    paths = {"spokes": radial(20, 80), "interleaves": spiral(40, 8, 300)[::2]}
    scan = non_cartesian(paths[kind], (40, 40)) if kind in paths else cartesian()
    assert "sense, grappa, tv or wavelet" in replay(scan.with_noise(COVARIANCE), RSS).errors[0]
