"""A covariance D C D with a known diagonal, whose probes have a large error at any colouring."""

import math

import pytest
import torch

from pico_recon.base.compute import select
from pico_recon.base.notices import codes
from pico_recon.settings import NoiseMapSettings
from pico_recon.variance.estimators import estimate_variance
from pico_recon.variance.interface import Domain, Propagation
from support.dense import error

SHAPE = (1, 128, 128)


def estimate(speckle, **settings):
    """The estimate and its true error, for a noise map with that much fine detail."""
    random = torch.Generator().manual_seed(0)
    noise = 1 + speckle * torch.randn(SHAPE, generator=random)
    spectrum = (torch.rand(SHAPE, generator=random) < 0.3).float()
    spectrum /= spectrum.mean()

    def covariance(probes, accuracy):
        return noise * torch.fft.ifft2(spectrum * torch.fft.fft2(noise * probes))

    domain = Domain(torch.ones(1, 1), torch.ones(SHAPE), None, SHAPE, select("cpu"))
    model = Propagation(domain, linear=True, covariance=covariance)
    found = estimate_variance(model, SHAPE, NoiseMapSettings(**settings), 0, math.inf)
    return found, error(found.variance.sqrt().numpy(), noise.numpy())


def test_probing_stops_and_says_so_when_only_fine_detail_is_left():
    found, true = estimate(0.04)
    assert found.stop == "stalled" and found.samples < 300
    assert codes(found.warnings) == ("probing_stalled",)
    assert f"{found.error:.1%}" in found.warnings[0].text
    assert 0.01 < true <= 1.3 * found.error
    more, true_of_more = estimate(0.04, samples=2 * found.samples)
    assert more.stop == "samples" and true_of_more > 0.8 * true


@pytest.mark.parametrize(("speckle", "target"), [(0, 0.01), (0.04, 0.03)])
def test_probing_goes_on_to_a_target_within_reach(speckle, target):
    found, true = estimate(speckle, target_error=target)
    assert found.stop == "target" and found.samples > 32 and not found.warnings
    assert true <= 1.3 * found.error
