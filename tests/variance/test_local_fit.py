"""The guided filter."""

import numpy as np
import pytest
import torch

from pico_recon.variance.local_fit import LocalFit


@pytest.mark.parametrize(
    ("shape", "by_slice"), [((1, 9, 8), False), ((3, 6, 5), False), ((3, 6, 5), True)]
)
def test_the_stated_diagonal_is_that_of_the_filter(shape, by_slice):
    generator = torch.Generator().manual_seed(0)
    support = torch.rand(shape, generator=generator) < 0.8
    fit = LocalFit(torch.randn((2, *shape), generator=generator), support, 2.0, by_slice)
    matrix = fit(torch.eye(support.numel()).reshape(-1, *shape)).flatten(1)
    np.testing.assert_allclose(fit.diagonal.flatten(), matrix.diagonal(), atol=1e-5)
    mixes_slices = matrix[: support[0].numel(), support[0].numel() :].any()
    assert mixes_slices == (shape[0] > 1 and not by_slice)


def test_noise_goes_and_an_edge_that_a_guide_shows_stays():
    edge = (torch.arange(40) > 17).float().expand(1, 40, 40)
    truth = 1 + 2 * edge
    noisy = truth + 0.3 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    guided = LocalFit(2 * edge[None] - 1, truth > 0, 4.0)
    plain = LocalFit(edge[None][:0], truth > 0, 4.0)
    assert (guided(noisy) - truth).std() < 0.04 < 0.2 < (plain(noisy) - truth).std()
