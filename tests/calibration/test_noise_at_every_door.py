"""Python and a file get the same checks of their noise, and the same result."""

import numpy as np
import pytest
import scipy.io

from pico_recon import reconstruct
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import RawScan, cartesian_scan
from support import public_scans
from support.cases import COILS, COVARIANCE, changed, coil_images
from support.dense import complex_noise, error
from support.replay import SNR, replay

SHAPE = (64, 64)
MAPS = loop_coils(COILS, SHAPE)
SCAN = cartesian_scan(on_grid(coil_images(SHAPE))).with_noise(COVARIANCE * 10)


def arrays_of(scan):
    """k-space, and the covariance that the noise readouts give at its dwell time."""
    first, count = scan.acquisitions[0], len(scan.acquisitions) - len(scan.imaging)
    noise = np.hstack([a.data for a in scan.acquisitions[:count]]).astype(complex)
    dwell_ratio = first.sample_time_us / scan.imaging[0].sample_time_us
    covariance = noise @ noise.conj().T / (noise.shape[1] - 1) * dwell_ratio
    return np.stack([a.data for a in scan.imaging], axis=1), covariance


def assert_the_same(result, reply, codes):
    assert list(result.warning_codes) == reply.codes == codes
    assert error(result.snr, reply[SNR]) < 1e-4


@pytest.mark.parametrize(
    ("gain", "check", "codes"),
    [(1, True, []), (2, True, ["noise_rescaled"]), (0.5, True, ["noise_rescaled"]), (2, False, [])],
)
def test_the_level_is_checked_alike(gain, check, codes):
    scan = changed(SCAN, lambda data: data * gain, noise=False)
    (kspace, covariance), settings = arrays_of(scan), {"input.check_noise": check}
    result = reconstruct(kspace, MAPS, noise_covariance=covariance, settings=settings)
    assert_the_same(result, replay(scan, settings, MAPS), codes)
    true = reconstruct(kspace, MAPS, noise_covariance=10 * COVARIANCE * gain**2)
    assert error(result.snr, true.snr * (1 if check else gain)) < 0.06


@pytest.mark.parametrize(
    ("mix", "code"),
    [
        (np.diag([1, 1, 0, 1, 1, 1]), "channel_dead"),
        (np.diag([1, 1, 5, 1, 1, 1]), "channel_noise_level"),
        (np.eye(COILS)[[0, 1, 0, 3, 4, 5]], "channel_duplicated"),
    ],
)
def test_a_faulty_channel_is_named_alike_with_a_noise_scan_and_without(mix, code):
    scan, maps = changed(SCAN, lambda data: mix @ data), np.tensordot(mix, MAPS, 1)
    kspace, covariance = arrays_of(scan)
    stated = reconstruct(kspace, maps, noise_covariance=covariance)
    assert_the_same(stated, replay(scan, None, maps), [code])
    blind = replay(RawScan(scan.header, scan.imaging), None, maps)
    assert_the_same(reconstruct(kspace, maps), blind, ["noise_estimated", code])


def test_the_order_of_the_lines_does_not_change_the_estimate():
    scan = changed(RawScan(SCAN.header, SCAN.imaging), lambda data: data[:1])
    for readout in scan.acquisitions:
        readout.clear_all_flags()
    centre_out = sorted(scan.acquisitions, key=lambda a: abs(a.idx.kspace_encode_step_1 - 32))
    result = reconstruct(arrays_of(SCAN)[0][:1], MAPS[:1])
    reply = replay(RawScan(scan.header, centre_out), None, MAPS[:1])
    assert result.warnings[0] == reply.warnings and error(result.snr, reply[SNR]) < 1e-4


@pytest.mark.parametrize("variance", [1, 1e-8])
@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("shape", [(12, 17), (24, 20), (48, 48)])
def test_data_without_noise_keep_the_stated_covariance(shape, coils, variance):
    loops, random = loop_coils(coils, shape), complex_noise(1, coils, *shape)
    for maps, images in ((loops, coil_images(shape, coils)), (random, random)):
        result = reconstruct(on_grid(images), maps, noise_covariance=variance)
        expected = np.linalg.norm(images, axis=0) / np.sqrt(variance / 2)
        assert "noise_rescaled" not in result.warning_codes
        assert error(result.snr, expected) < 1e-3


def test_a_real_phantom_has_one_snr(shared):
    """The plain covariance is 1.25 times too high, and 1.4 times with the file's bandwidth."""
    scan = public_scans.phantom_and_noise(shared)
    content = scipy.io.loadmat(shared / "scans/phantom_and_noise.mat")
    noise = content["N"].reshape(-1, 16).T
    result = reconstruct(content["S"].T, noise_covariance=noise @ noise.conj().T / noise.shape[1])
    reply = replay(scan)
    assert list(result.warning_codes) == reply.codes == ["noise_rescaled"]
    assert error(result.snr, reply[SNR]) < 1e-3
