"""A prediction equals the scan that is then simulated, by numpy's FFT or a direct DFT."""

import numpy as np
import pytest
import torch

from pico_recon import InputError, predict, propagate, reconstruct
from pico_recon.simulate.kspace import radial
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom

SHAPE, COILS = (24, 20), 6
MAPS, OBJECT = loop_coils(COILS, SHAPE), phantom(SHAPE)
PSI = channel_covariance(COILS, 1e-3)
LINES = np.arange(SHAPE[0])[:, None]
SPOKES = radial(20, 40, golden=True)


def on_a_grid(images):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, axes), norm="ortho"), axes)


def along(k, images, turns=0):
    y, x = np.meshgrid(*(np.arange(n) - n // 2 for n in SHAPE), indexing="ij")
    phase = k[..., 0, None, None] * x + k[..., 1, None, None] * y + turns
    return np.einsum("rsyx,cyx->crs", np.exp(-2j * np.pi * phase), images) / np.sqrt(x.size)


def noisy(signal, seed=0):
    """The coils are the third axis from the end."""
    white = np.random.default_rng(seed).normal(size=(*signal.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return signal + np.einsum("dc,...cyx->...dyx", np.linalg.cholesky(PSI), white)


def difference(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def assert_equals_the_scan(signal, maps, image, settings=None, tolerance=1e-3, **sampling):
    settings = {"input.check_noise": False, **(settings or {})}
    common = {"noise_covariance": PSI, **sampling}
    predicted = predict(maps, image=image, settings=settings, **common)
    scan = reconstruct(noisy(signal), maps, settings={**settings, "seed": 1}, **common)
    tolerance += np.hypot(predicted.estimated_error, scan.estimated_error)
    assert difference(predicted.g, scan.g) < tolerance
    assert difference(predicted.noise, scan.noise) < tolerance
    # The scan's image has noise of 1 in these units, and the prediction's none.
    scatter = np.hypot(1.3, tolerance * np.sqrt(np.mean(scan.snr[scan.object] ** 2)))
    assert np.sqrt(np.mean((predicted.snr - scan.snr)[scan.object] ** 2)) < scatter
    assert np.median(scan.snr[scan.object]) > 15
    return predicted, scan


def test_g_is_that_of_classical_sense_and_needs_no_image():
    result = predict(MAPS, mask=LINES % 2 == 0, noise_covariance=PSI)
    pairs = np.stack([MAPS[:, :12], MAPS[:, 12:]], -1).transpose(1, 2, 0, 3)
    gram = pairs.conj().swapaxes(-1, -2) @ np.linalg.inv(PSI) @ pairs
    g = np.sqrt((np.linalg.inv(gram) * gram).real[..., [0, 1], [0, 1]])
    assert difference(result.g, np.concatenate([g[..., 0], g[..., 1]])) < 1e-4
    assert (result.image, result.snr, result.noise_units) == (None, None, None)
    assert (result.acceleration, result.warnings) == (2, ())
    assert "median g 1." in repr(result)
    assert result._repr_png_().startswith(b"\x89PNG")
    np.testing.assert_allclose(result.coil_maps, MAPS, atol=1e-5 * np.abs(MAPS).max())


def test_tensors_of_half_precision_are_taken():
    maps, mask = torch.from_numpy(np.abs(MAPS)).bfloat16(), LINES % 2 == 0
    expected = predict(maps.float().numpy(), mask=mask).g
    np.testing.assert_array_equal(predict(maps, mask=torch.from_numpy(mask)).g, expected)


def test_a_volume_with_caipi_has_the_noise_of_a_dense_solve():
    shape = (4, 6, 4)
    maps, (z, y, _) = loop_coils(8, shape), np.indices(shape)
    mask = (y % 2 == 0) & ((z + y // 2) % 2 == 0)
    places = np.indices(shape).reshape(3, -1).T - np.array(shape) // 2
    waves = np.exp(-2j * np.pi * (places[mask.ravel()] / shape) @ places.T) / np.sqrt(mask.size)
    encoding = np.concatenate([waves * one.ravel() for one in maps])
    variance = np.linalg.inv(encoding.conj().T @ encoding).diagonal().real / 2
    assert difference(predict(maps, mask=mask).noise.ravel(), np.sqrt(variance)) < 1e-3


def test_the_noise_is_the_spread_of_repeats():
    mask, unfold = LINES % 3 == 0, {"input.check_noise": False, "noise_map.estimator": "none"}
    signal = on_a_grid(MAPS * OBJECT)
    repeats = [
        reconstruct(noisy(signal, n), MAPS, mask=mask, noise_covariance=PSI, settings=unfold).image
        for n in range(12)
    ]
    noise = predict(MAPS, mask=mask, noise_covariance=PSI).noise
    assert np.mean(np.var(repeats, 0, ddof=1) / 2 / noise**2) == pytest.approx(1, abs=0.06)
    # A flat or a mirrored map can have the right mean, but not in its noisier and its quieter part.
    variance = np.var(repeats, 0, ddof=1) / 2
    for part in (noise > np.median(noise), noise <= np.median(noise)):
        assert np.mean(variance[part] / noise[part] ** 2) == pytest.approx(1, abs=0.08)
    assert np.corrcoef(variance.ravel(), noise.ravel() ** 2)[0, 1] > 0.7


@pytest.mark.parametrize(
    "mask",
    [None, (LINES % 2 == 0) & (LINES > 5), np.random.default_rng(0).random(SHAPE) < 0.6],
    ids=["full", "partial Fourier", "random"],
)
def test_on_a_grid(mask):
    labels = (np.abs(OBJECT) > 0.5 * np.abs(OBJECT).max()).astype(int)
    signal = on_a_grid(MAPS * OBJECT)
    predicted, scan = assert_equals_the_scan(signal, MAPS, OBJECT, mask=mask, regions=labels)
    assert predicted.regions[1].snr == pytest.approx(scan.regions[1].snr, rel=0.02)


def test_along_a_trajectory_with_a_field_map():
    field, times = np.broadcast_to(4.0 * LINES, SHAPE), np.arange(40) * 2e-4
    signal = along(SPOKES, MAPS * OBJECT, times[:, None, None] * field)
    options = {"trajectory": SPOKES, "field_map": field, "sample_times": times}
    assert_equals_the_scan(signal, MAPS, OBJECT, {"noise_map.target_error": 0.03}, **options)


@pytest.mark.parametrize(("method", "tolerance"), [("sense", 1e-3), ("grappa", 0.05)])
def test_simultaneous_slices(method, tolerance):
    maps = loop_coils(COILS, (2, *SHAPE))
    images = np.stack([OBJECT, OBJECT[::-1]])
    settings = {"multiband.factor": 2, "multiband.shift": 0.5}
    signal = on_a_grid(maps[:, 0] * images[0] + np.roll(maps[:, 1] * images[1], 12, 1))
    if method == "sense":
        assert_equals_the_scan(signal, maps, images, settings, tolerance)
        return
    common = {"noise_covariance": PSI, "image": images, "settings": settings}
    sense, grappa = predict(maps, **common), predict(maps, method="grappa", **common)
    inside = sense.object
    assert difference(grappa.image[inside], images[inside]) < tolerance
    assert np.median(grappa.g[inside] / sense.g[inside]) == pytest.approx(1, abs=0.1)


def test_grappa_has_a_kernel_like_that_of_a_scan():
    """Its maps vary with the noise in the calibration lines, by a few per cent."""
    signal, settings = on_a_grid(MAPS * OBJECT), {"recon.method": "grappa"}
    assert_equals_the_scan(signal, MAPS, OBJECT, settings, 0.05, mask=LINES % 2 == 0)


@pytest.mark.parametrize("is_cartesian", [True, False])
def test_in_a_subspace(is_cartesian):
    decays = np.exp(-np.arange(4)[:, None] / [2, 9])
    basis, frames = np.linalg.qr(decays)[0], decays[:, :1, None] * OBJECT
    if is_cartesian:
        sampling = {"mask": np.stack([n % 2 == LINES % 2 for n in range(4)])}
        signal = on_a_grid(frames[:, None] * MAPS)
    else:
        sampling = {"trajectory": radial(48, 40, golden=True).reshape(4, 12, 40, 2)}
        signal = np.stack(list(map(along, sampling["trajectory"], frames[:, None] * MAPS)))
    settings = {"noise_map.target_error": 0.03}
    both = assert_equals_the_scan(signal, MAPS, frames, settings, basis=basis, **sampling)
    bars = [propagate(lambda x: (x[0] - x[1]).real, result)[1] for result in both]
    assert difference(*bars) < 0.05
    assert predict(MAPS, basis=basis, settings=settings, **sampling).g.shape == frames.shape


def test_two_sets():
    maps, images = np.stack([MAPS, np.roll(MAPS, 3, 0)]), np.stack([OBJECT + 1, 0.5 + 0 * OBJECT])
    signal = on_a_grid((maps * images[:, None]).sum(0))
    assert_equals_the_scan(signal, maps, images, {"coils.sets": 2}, 0.01)


def test_a_users_linear_method():
    def gridding(kspace, encoding):
        return encoding.adjoint(kspace) / (encoding.coil_maps.abs() ** 2).sum(0)

    result = predict(MAPS, image=OBJECT, noise_covariance=PSI, method=gridding)
    assert np.abs(result.g - 1).max() < 0.03


def magnitude(kspace, encoding):
    return encoding.adjoint(kspace).abs()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "tv", "image": OBJECT}, "not linear"),
        (
            {"method": magnitude, "image": OBJECT, "settings": {"noise_map.samples": 2}},
            "not linear",
        ),
        ({"method": "grappa"}, "give an image"),
        ({"regions": np.ones(SHAPE, int)}, "give an image"),
        ({"image": OBJECT.T}, r"shape \(20, 24\)"),
        ({"image": OBJECT * np.nan}, "finite"),
        ({"mask": np.zeros(SHAPE)}, "no data"),
        ({"mask": np.where(LINES % 2, np.nan, 1)}, "finite numbers"),
        ({"mask": "every second line"}, "booleans"),
        ({"mask": np.ones(7)}, "broadcast"),
        ({"mask": LINES > 0, "trajectory": SPOKES}, "not both"),
        ({"trajectory": SPOKES * 24}, "cycles per voxel"),
        ({"trajectory": "spiral"}, "must be real"),
        ({"noise_covariance": np.eye(3)}, "6×6"),
        ({"settings": {"multiband.factor": 2}}, r"\(coil, 2, y, x\)"),
        ({"coil_maps": MAPS[0]}, r"\(coil, \[z,\] y, x\)"),
        ({"coil_maps": 0 * MAPS}, "all zero"),
    ],
)
def test_what_cannot_be_predicted_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        predict(**{"coil_maps": MAPS, **arguments})


def test_only_a_prediction_with_an_image_is_saved(tmp_path):
    with pytest.raises(InputError, match="give predict one"):
        predict(MAPS).save(tmp_path / "out.h5")
    predict(MAPS, image=OBJECT).save(tmp_path / "out.h5")
    assert (tmp_path / "out.h5").stat().st_size > 4 * 4 * OBJECT.size
