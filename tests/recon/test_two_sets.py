"""Two sets of coil maps. The random scans hold given ones against a dense solve."""

import numpy as np
import pytest

from pico_recon import InputError, reconstruct
from pico_recon.formats.readers import read_coil_maps
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.scans import cartesian_scan
from support.cases import COVARIANCE, assert_matches_repeats, coil_images
from support.dense import complex_noise, error, scaled_error
from support.fake_cuda import fake_cuda
from support.replay import assert_same_maps, replay

SHAPE = (40, 32)
TWO = {"coils.sets": 2}
IMAGE_ALONE = {"noise_map.estimator": "none"}
FULL = on_grid(coil_images((56, 32)), (80, 32))[:, ::2]  # 56 rows in a view of 40
MASK = ((np.arange(40) % 2 == 0) | (np.abs(np.arange(40) - 20) < 10))[:, None]


def noisy(seed=0):
    noise = np.tensordot(np.linalg.cholesky(COVARIANCE), complex_noise(seed, *FULL.shape), 1)
    return (FULL + noise) * MASK


def folded(*maps, seed=0, settings=TWO, **options):
    options = {"noise_covariance": COVARIANCE, "mask": np.arange(40)[:, None] % 2 == 0} | options
    return reconstruct(noisy(seed), *maps, settings=settings, **options)


@pytest.mark.parametrize("method", ["sense", "tv", "wavelet"])
def test_two_sets_unfold_what_one_cannot_and_the_warning_says_so(method):
    white = np.tensordot(np.linalg.inv(np.linalg.cholesky(COVARIANCE)), FULL, 1)
    truth = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(white), axis=0))
    one, two = (folded(settings=IMAGE_ALONE | sets, method=method) for sets in ({}, TWO))
    assert scaled_error(two.image, truth) < 0.06 < scaled_error(one.image, truth) / 2
    assert any("coils.sets=2" in text for text in one.warnings)
    assert "signal_unexplained" not in two.warning_codes


def test_the_maps_match_repeats():
    scan = cartesian_scan(FULL, None, 0, SHAPE, (1, 2))
    maps = folded(settings=TWO | IMAGE_ALONE).coil_maps.reshape(-1, *SHAPE)
    reply = replay(scan.repeated(24).with_noise(COVARIANCE), TWO, maps)
    assert reply.meta()["PICO_Estimator"] == "exact"
    assert_matches_repeats(reply, uneven=True)


@pytest.mark.parametrize("estimator", ["coloured", "pico", "pmr"])
def test_each_estimator_is_within_its_reported_error(estimator):
    exact = folded()
    chosen = {"noise_map.estimator": estimator, "noise_map.target_error": 0.06}
    found = folded(exact.coil_maps, settings=TWO | chosen)
    assert error(found.image, exact.image) < 1e-4
    assert error(found.noise, exact.noise) < 1.1 * found.estimated_error < 0.067


def test_a_region_of_one_voxel_has_the_noise_of_the_map():
    labels = np.zeros(SHAPE, int)
    labels[2, 16] = 1
    result = folded(regions=labels, settings=TWO | {"output.response": True})
    assert result.coil_maps[1, :, 2, 16].any()
    assert result.regions[1].noise == pytest.approx(result.noise[2, 16], rel=1e-3)
    assert result.response is None
    assert "no_response" in result.warning_codes


def test_the_gpu_gives_what_the_cpu_gives():
    scan = cartesian_scan(FULL, None, 20, SHAPE, (1, 2)).with_noise(COVARIANCE)
    with fake_cuda():
        reply = replay(scan, TWO)
    assert reply.meta()["PICO_Device"] == "cuda:0"
    assert_same_maps(reply, replay(scan, TWO | {"device": "cpu"}))


def test_both_sets_of_a_bart_file_are_read(tmp_path):
    maps = complex_noise(0, 2, 3, 5, 4).astype(np.complex64)
    maps.tofile(tmp_path / "maps.cfl")
    (tmp_path / "maps.hdr").write_text("# Dimensions\n4 5 1 3 2\n")
    both = read_coil_maps(tmp_path / "maps.cfl", sets=2)
    np.testing.assert_array_equal(both.reshape(maps.shape), maps)


@pytest.mark.parametrize(
    ("maps", "options"),
    [
        ((), {"method": "grappa"}),
        ((), {"method": "rss"}),
        ((), {"method": lambda kspace, encoding: encoding.adjoint(kspace)}),
        ((), {"settings": TWO | {"coils.method": "jsense"}}),
        ((), {"settings": TWO | {"coils.virtual": 1}}),
        ((np.ones(FULL.shape),), {}),
    ],
)
def test_what_cannot_take_two_sets_is_refused(maps, options):
    with pytest.raises(InputError, match=r"coils\.sets=2"):
        folded(*maps, **options)


def test_a_field_map_is_left_out_with_a_warning():
    times = np.arange(40)[:, None] * 1e-3
    result = folded(field_map=np.ones(SHAPE), sample_times=times, settings=TWO | IMAGE_ALONE)
    assert "field_map_unused" in result.warning_codes
