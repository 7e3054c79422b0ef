"""The SNR without a noise scan: how near it is, whether its range holds, and that it is one."""

import math
import re

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.fft import fft, fftfreq, fftshift, ifft, ifftshift

from pico_recon import reconstruct
from pico_recon.calibration.noise_estimate import estimate_noise
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, texture, textured_phantom
from pico_recon.simulate.scans import copy_of
from support.dense import complex_noise
from support.peers import text_message
from support.replay import IMAGE, NOISE, SNR, replay

SHAPE = (64, 64)


def stated_range(warnings):
    least, greatest = re.search(r"to be (?:at least )?([\d.]+)(?: to ([\d.]+))?", warnings).groups()
    return float(least), float(greatest or math.inf)


def without_oversampling(readout):
    """As RemoveROOversamplingGadget does it, which leaves the header as it is."""
    length = readout.number_of_samples
    profile = fftshift(ifft(ifftshift(readout.data, 1), norm="ortho"), 1)
    central = profile[:, length // 4 : length // 4 + length // 2]
    cropped = copy_of(readout, fftshift(fft(ifftshift(central, 1), norm="ortho"), 1))
    for name in ("center_sample", "discard_pre", "discard_post"):
        setattr(cropped, name, getattr(readout, name) // 2)
    return cropped


def replayed(path, change, settings=None):
    with h5py.File(path, "r") as file:
        xml = file["dataset/xml"][0]
    with ismrmrd.File(str(path), "r") as file:
        readouts = [change(readout) for readout in file["dataset"].acquisitions[:]]
    body = b"".join(b"\xf0\3" + readout.to_bytes() for readout in readouts)
    return replay(text_message(3, xml) + body + b"\4\0", settings, whitened=True)


@pytest.mark.parametrize("change", [copy_of, without_oversampling])
def test_a_body_coil_agrees_with_its_repeats_with_oversampling_and_without(shared, change):
    reply = replayed(shared / "siemens/two_repetitions.h5", change)
    first, second = reply.stack(IMAGE)
    bright = reply[SNR] > 8
    spread = np.std((first - second)[bright] / reply[NOISE][bright]) / np.sqrt(2)
    assert spread == pytest.approx(1, abs=0.1)
    least, greatest = stated_range(reply.warnings)
    assert least < 1 / spread < greatest < 1.4


def test_the_stop_band_of_a_real_receiver_is_not_taken_for_the_noise(shared):
    """The readout is not oversampled, so the filter's stop band lies within the image."""
    settings = {"output.complex": True, "coils.crop": 0}
    reply = replayed(shared / "siemens/sagittal.h5", copy_of, settings)
    beside_the_bottle = np.s_[:40, 64:192]
    in_noise_units = reply[IMAGE][beside_the_bottle] / reply[NOISE][beside_the_bottle]
    assert np.std(in_noise_units) / np.sqrt(2) == pytest.approx(1, abs=0.1)


def through_a_real_filter(kspace):
    """The gain of the receiver in siemens/sagittal.h5, whose stop band is nearly level."""
    frequency = np.abs(fftfreq(kspace.shape[-1]))
    power = np.interp(frequency, [0.33, 0.365, 0.395, 0.43, 0.5], [1, 0.65, 0.27, 0.15, 0.11])
    return ifft(fft(kspace) * np.sqrt(power))


COILS = {
    "one": loop_coils(1, SHAPE),
    "body": np.array([1, 1j])[:, None, None] * (1 + 0.1 * loop_coils(2, SHAPE)),
    "array": loop_coils(8, SHAPE),
}


@pytest.mark.parametrize("level", [0.1, 0.01])
@pytest.mark.parametrize("receiver", [np.asarray, through_a_real_filter])
@pytest.mark.parametrize("make", [textured_phantom, texture])
@pytest.mark.parametrize("coils", COILS)
def test_the_true_snr_lies_in_the_stated_range(coils, make, receiver, level):
    maps, image = COILS[coils], make(SHAPE)
    covariance = channel_covariance(len(maps), level)
    noise = np.tensordot(np.linalg.cholesky(covariance), complex_noise(0, *maps.shape), 1)
    result = reconstruct(receiver(on_grid(image * maps) + noise), maps)
    exact = {"input.check_noise": False}
    true = reconstruct(on_grid(image * maps), maps, noise_covariance=covariance, settings=exact)
    least, greatest = stated_range(result.warnings[0])
    assert least < np.median((result.noise / true.noise)[image != 0]) < greatest
    if coils == "array":
        assert 0.75 < least < greatest < 1.5


def test_the_estimate_does_not_depend_on_how_a_processor_sorts_ties(monkeypatch):
    """NumPy's default sort orders them by the vector instructions at hand."""
    kspace = on_grid(textured_phantom(SHAPE) * COILS["body"]) + 0.1 * complex_noise(0, 2, *SHAPE)
    lines = np.argwhere(np.ones((1, SHAPE[0])))
    argsort = np.argsort

    def estimates(ties_reversed):
        def sort(keys, axis=-1, kind=None):
            if kind == "stable" or not ties_reversed:
                return argsort(keys, axis, kind="stable")
            return np.size(keys) - 1 - argsort(np.ravel(keys)[::-1], kind="stable")

        monkeypatch.setattr(np, "argsort", sort)
        return [estimate_noise(list(kspace.swapaxes(0, 1)), at).covariance for at in (None, lines)]

    np.testing.assert_allclose(estimates(True), estimates(False), rtol=1e-9)
