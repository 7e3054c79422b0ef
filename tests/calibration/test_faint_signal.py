"""Coil maps are 0 only where the data show no signal."""

import ismrmrd
import numpy as np
import pytest

from pico_recon import reconstruct
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.dense import complex_noise, error
from support.replay import IMAGE, NOISE, SNR, G, replay


def even_coils(count, shape):
    maps = loop_coils(count, shape)
    return maps / np.linalg.norm(maps, axis=0)


def ball_and_vial(shape, level, centre=(-0.7, -0.65), radius=0.15):
    """The object, and where its vial and its empty corner are."""
    *z, y, x = np.meshgrid(*[np.linspace(-1, 1, n, endpoint=False) for n in shape], indexing="ij")
    height = z[0] ** 2 if z else 0
    vial = (y - centre[0]) ** 2 + (x - centre[1]) ** 2 + height < radius**2
    ball = (y - 0.2) ** 2 + (x - 0.15) ** 2 + height < 0.3
    return (ball + level * vial) * np.exp(1j * (x + y * y)), vial, (y < -0.8) & (x > 0.8)


def noisy(kspace, deviation):
    return kspace + deviation * np.sqrt(2) * complex_noise(0, *kspace.shape)


def calibrated_lines(size, acceleration):
    y = np.arange(size)[:, None] - size // 2
    return y % acceleration == 0, (y % acceleration == 0) | (np.abs(y + 0.5) < 12)


@pytest.mark.parametrize(
    ("shape", "level", "coils", "acceleration", "place"),
    [
        ((64, 64), 0.04, 6, 1, {}),
        ((64, 64), 0.002, 6, 1, {}),
        ((64, 64), 0.01, 6, 1, {"centre": (-0.62, 0.15), "radius": 0.1}),
        ((64, 64), 0.04, 2, 1, {}),
        ((64, 64), 0.02, 8, 3, {}),
        ((24, 32, 32), 0.03, 6, 2, {"radius": 0.2}),
    ],
)
def test_a_faint_vial_is_kept_and_empty_space_is_not(shape, level, coils, acceleration, place):
    image, vial, empty = ball_and_vial(shape, level, **place)
    deviation = level / 30
    used, acquired = calibrated_lines(shape[-2], acceleration)
    kspace = noisy(on_grid(image * even_coils(coils, shape)), deviation) * acquired
    result = reconstruct(kspace, mask=used, noise_covariance=2 * deviation**2)
    assert (result.g[vial] > 0).all() and not result.g[empty].any()
    assert np.abs(result.image[vial]).mean() * deviation == pytest.approx(level, rel=0.05)


def test_a_faint_vial_is_kept_along_a_trajectory():
    image, vial, _ = ball_and_vial((48, 48), 0.03)
    k, deviation = radial(76, 96), 1e-3
    data = noisy(along(k, image * even_coils(6, image.shape)), deviation)
    settings = {"noise_map.samples": 1}
    result = reconstruct(
        data, trajectory=k, shape=image.shape, noise_covariance=2 * deviation**2, settings=settings
    )
    assert error(np.abs(result.image[vial]) * deviation, np.abs(image[vial])) < 0.2


@pytest.mark.parametrize(
    ("size", "snr", "coils"), [(48, 1, 6), (48, 1.5, 2), (96, 1, 8), (48, 5, 2)]
)
def test_a_low_snr_leaves_no_holes(size, snr, coils):
    image, deviation = phantom((size, size)), 0.65 / snr
    maps = even_coils(coils, image.shape)
    kspace = noisy(on_grid(image * maps), deviation)
    own, ideal = (reconstruct(kspace, m, noise_covariance=2 * deviation**2) for m in (None, maps))
    inside = image != 0
    assert (own.g[inside] > 0).all()
    assert own.snr[inside].mean() == pytest.approx(ideal.snr[inside].mean(), rel=0.08)


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("before", [1, 3])
def test_a_half_echo_gives_the_zero_filled_image(axis, before):
    image, deviation = phantom((48, 48)), 0.003
    kspace = noisy(on_grid(image * even_coils(6, image.shape)), deviation)
    np.moveaxis(kspace, axis, 0)[: 24 - before] = 0
    filled = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2)), axis=0)
    result = reconstruct(kspace, noise_covariance=2 * deviation**2)
    assert (result.g[image != 0] > 0).all()
    assert error(np.abs(result.image) * deviation, filled) < 0.05


def test_the_maps_in_a_vial_and_its_aliases_agree_with_repeats():
    image, vial, _ = ball_and_vial((48, 48), 0.02, radius=0.2)
    scan = cartesian_scan(on_grid(image * loop_coils(6, image.shape)), None, 24, None, (1, 3))
    scan = scan.repeated(200).with_noise(np.eye(6) * 1e-7)
    calibration = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
    kept = [a for a in scan.acquisitions if not (a.idx.repetition and a.is_flag_set(calibration))]
    reply = replay(RawScan(scan.header, kept))
    frames, noise = reply.stack(IMAGE), reply[NOISE]
    spread = frames.std(0, ddof=1)
    assert reply[G][vial].max() > 1.2 * reply[G][vial].min()
    for half in (noise < np.median(noise[vial]), noise >= np.median(noise[vial])):
        region = vial & half
        assert np.sqrt(np.mean((spread / noise.clip(1e-9))[region] ** 2)) == pytest.approx(
            1, abs=0.03
        )
        snr = np.mean(frames.mean(0)[region] / spread[region])
        assert reply.stack(SNR).mean(0)[region].mean() == pytest.approx(snr, rel=0.03)
    # With these units, full sampling has a noise of 1.
    np.testing.assert_allclose(reply[G][vial], noise[vial] / np.sqrt(3), rtol=1e-3)


@pytest.mark.parametrize("earlier", ["repetition", "calibration scan"])
def test_a_vial_that_the_calibration_does_not_show_is_kept(earlier):
    maps = loop_coils(6, (48, 48))
    (without, _, _), (image, vial, _) = (ball_and_vial((48, 48), level) for level in (0, 0.02))
    first, second = (cartesian_scan(on_grid(x * maps)) for x in (without, image))
    if earlier == "repetition":
        readouts = first.imaging + [copy_of(a, repetition=1) for a in second.imaging]
    else:
        readouts = first.imaging[12:36] + second.imaging
        for readout in readouts[:24]:
            readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    reply = replay(RawScan(first.header, readouts).with_noise(np.eye(6) * 1e-7))
    assert reply.stack(SNR)[-1][vial].min() > 10


def test_ghosts_do_not_widen_the_coil_maps():
    image, deviation = ball_and_vial((64, 64), 0)[0], 1e-4
    kspace = on_grid(image * even_coils(6, image.shape))
    unsteady = kspace * (1 + 0.005 * complex_noise(1, 64, 1))
    steady, ghostly = (
        reconstruct(noisy(k, deviation), noise_covariance=2 * deviation**2).g > 0
        for k in (kspace, unsteady)
    )
    assert ghostly.mean() < 1.1 * steady.mean() < 0.5


@pytest.mark.parametrize("form", ["calibration lines", "partial Fourier"])
def test_a_vial_that_only_a_later_frame_shows_is_kept(form):
    maps = loop_coils(6, (48, 48))
    (without, _, _), (image, vial, _) = (ball_and_vial((48, 48), level) for level in (0, 0.04))
    first, second = (cartesian_scan(on_grid(x * maps)) for x in (without, image))
    start = 12 if form == "partial Fourier" else 0
    for readout in first.imaging[12:36] if form == "calibration lines" else ():
        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    readouts = first.imaging[start:] + [copy_of(a, repetition=1) for a in second.imaging[start:]]
    reply = replay(RawScan(first.header, readouts).with_noise(np.eye(6) * 1e-6))
    assert reply.stack(SNR)[1][vial].min() > 5
