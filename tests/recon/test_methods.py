"""A reconstruction needs no more than its protocol: this one has no coil maps."""

from dataclasses import dataclass

import numpy as np
import torch

from pico_recon.recon.interface import Reconstructed, SharedVariance
from pico_recon.recon.methods import METHODS
from pico_recon.settings import ReconSettings
from pico_recon.variance.interface import Domain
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
        return Reconstructed(image, FlatNoise(sampling, compute, SharedVariance(0)))


@dataclass
class FlatNoise:
    sampling: object
    compute: object
    shared: SharedVariance
    has_closed_form = linear = True

    def propagation(self, compute):
        return self

    @property
    def domain(self):
        reference = torch.full(self.sampling.shape, self.sampling.reference)
        return Domain(torch.ones(1), reference, None, self.sampling.shape, self.compute)

    def exact_variance(self):
        return torch.full(self.sampling.shape, len(self.sampling.variance) / (40 * 36))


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
