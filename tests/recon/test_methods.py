"""A reconstruction needs no more than its protocol: this one has no coil maps."""

import numpy as np
import torch

from pico_recon.recon.interface import Reconstructed, SharedVariance
from pico_recon.recon.methods import METHODS
from pico_recon.settings import ReconSettings
from pico_recon.variance.interface import Domain, Propagation
from support.cases import COVARIANCE, cartesian
from support.replay import IMAGE, NOISE, G, replay


class FirstCoil:
    """The zero-filled image of the first whitened coil."""

    needs_calibration = corrects_off_resonance = False

    def __init__(self, settings, coil_maps, cache):
        pass

    def reconstruct(self, frame, compute):
        sampling = frame.kspace.sampling
        image = sampling.adjoint(frame.kspace.data[:1])[0]
        reference = torch.full(sampling.shape, sampling.reference)
        domain = Domain(torch.ones(1), reference, None, sampling.shape, compute)
        variance = torch.full(sampling.shape, len(sampling.variance) / (40 * 36))
        flat = Propagation(domain, linear=True, exact_variance=lambda: variance)
        return Reconstructed(image, lambda compute, deadline: flat, SharedVariance(0))


def test_a_new_reconstruction_gets_all_four_series(monkeypatch):
    monkeypatch.setitem(METHODS, "sense", FirstCoil)
    scan = cartesian(calibration=0).repeated(30).with_noise(COVARIANCE)
    reply = replay(scan, {"output.complex": True})
    spread = reply.stack(IMAGE).std(0, ddof=1) / np.sqrt(2)
    assert abs(np.sqrt(np.mean(spread**2)) / reply[NOISE].mean() - 1) < 0.03
    # Half the variance of full sampling, over R = 2.
    np.testing.assert_allclose(reply[G], 0.5, rtol=1e-5)


def test_every_method_that_can_be_set_is_in_the_table():
    assert set(ReconSettings.model_json_schema()["properties"]["method"]["enum"]) == set(METHODS)
