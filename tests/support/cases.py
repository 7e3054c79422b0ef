"""Small simulated problems."""

import copy
import itertools

import ismrmrd
import numpy as np
from scipy.fft import fft, fftfreq, ifft

from pico_recon.simulate.kspace import along, on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of, trajectory_scan

COILS = 6
COVARIANCE = channel_covariance(COILS, 0.004)


def coil_images(shape, coils=COILS):
    return phantom(shape) * loop_coils(coils, shape)


def cartesian(shape=(40, 36), acceleration=(1, 2), calibration=16, oversampling=1):
    """Without noise."""
    kspace = on_grid(coil_images(shape), (*shape[:-1], oversampling * shape[-1]))
    return cartesian_scan(kspace, None, calibration, shape, acceleration)


def non_cartesian(trajectory, shape):
    return trajectory_scan(along(trajectory, coil_images(shape)), trajectory, shape)


def with_separate_calibration(scan, images, encoded, lines=24):
    """After the central `lines` of `images` in a view of `encoded` voxels, in encoding space 1."""
    own = cartesian_scan(
        on_grid(images, encoded), np.zeros(encoded[0], bool), lines, images.shape[1:]
    )
    scan = changed(scan)
    scan.header.encoding.append(own.header.encoding[0])
    scan.header.encoding[
        0
    ].parallelImaging.calibrationMode = ismrmrd.xsd.calibrationModeType.SEPARATE
    for readout in own.acquisitions:
        readout.encoding_space_ref = 1
    return RawScan(scan.header, own.acquisitions + scan.acquisitions)


def changed(scan, change=None, noise=True):
    """A copy, with `change` applied to the samples; to those of the noise scan too if `noise`."""

    def one(readout):
        wanted = change and (noise or not readout.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
        return copy_of(readout, change(readout.data) if wanted else None)

    return RawScan(copy.deepcopy(scan.header), list(map(one, scan.acquisitions)))


def receiver_gain(samples):
    return np.clip((0.5 - np.abs(fftfreq(samples))) / 0.16, 0, 1)


def filtered(scan):
    """Through a receiver whose filter rolls off."""
    return changed(scan, lambda data: ifft(fft(data) * receiver_gain(data.shape[1])))


def assert_matches_repeats(reply, tolerance=0.03, uneven=False, flat=False):
    """The noise and SNR maps agree with the spread over the frames, in level and in pattern.

    The level is held in each quartile of the map. With `uneven`, the quartiles of the spread must
    differ by more than the tolerance. With `flat`, the true map has no pattern to be held.
    """
    assert not reply.errors
    frames = np.abs(reply.stack(1))
    spread, mean = frames.std(0, ddof=1), frames.mean(0)
    noise, snr = reply.stack(3000).mean(0), reply.stack(300).mean(0)
    bright = (snr > 6) & (mean > 0.1 * mean.max())
    assert bright.mean() > 0.1
    regions = np.array_split(np.argsort(noise[bright], kind="stable"), 4)
    if uneven:
        levels = [np.sqrt(np.mean(spread[bright][region] ** 2)) for region in regions]
        assert max(levels) / min(levels) > (1 + tolerance) / (1 - tolerance) + tolerance
    for region in regions:
        measured = np.sqrt(np.mean((spread[bright] / noise[bright])[region] ** 2))
        from_snr = np.sqrt(np.mean((spread[bright] * snr[bright] / mean[bright])[region] ** 2))
        assert abs(measured - 1) < tolerance, measured
        assert abs(from_snr - 1) < tolerance, from_snr
    if not flat:
        assert_has_the_pattern_of(spread, noise, bright)


def assert_has_the_pattern_of(spread, noise, bright):
    """Voxel by voxel, the map fits better than a flat one, and no worse than when it is turned.

    This sees patterns far fainter than the tolerance of the level.
    """

    def misfit(candidate, where):
        return np.var(np.log(spread[where] / candidate[where]))

    # The factors keep rounding from deciding for a flat map, and chance for a symmetric one.
    assert misfit(noise, bright) < 0.999 * misfit(np.ones_like(noise), bright), "flat fits as well"
    axes = range(noise.ndim)
    turned = [np.flip(noise, axis) for axis in (*axes, None)]
    turned += [noise.swapaxes(*pair) for pair in itertools.combinations(axes, 2)]
    for rival in turned:
        if rival.shape == noise.shape:
            both = bright & (rival > 0)
            assert misfit(noise, both) < 1.02 * misfit(rival, both), "a turned map fits better"
