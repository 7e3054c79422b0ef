"""The compiled priors and FISTA's compiled step give what the torch forms do."""

import math

import numpy as np
import pytest
import torch

from pico_recon.base.compiled import compiled_above
from pico_recon.recon.tv import TotalVariationProx
from pico_recon.recon.wavelet import WaveletProx
from pico_recon.solvers.fista import Fista
from pico_recon.solvers.prox import onto_discs


def in_both_forms(work):
    results = []
    for least in (math.inf, 0):
        with compiled_above(least):
            results.append(work())
    return results


@pytest.mark.parametrize("prior", [TotalVariationProx, WaveletProx])
@pytest.mark.parametrize("seed", range(8))
def test_a_prox_of_any_shape(prior, seed):
    random = np.random.default_rng(seed)
    depth = random.integers(2, 6) if seed % 2 else 1
    shape = tuple(map(int, (random.integers(1, 3), depth, *random.integers(2, 40, 2))))
    prox = prior(torch.from_numpy(random.random(shape) > 0.2), 0.4)
    targets = torch.view_as_complex(torch.from_numpy(random.normal(size=(2, 3, *shape, 2))).float())

    def twice():  # the second call goes on from the duals of the first
        duals = prox.zero_duals(3)
        return torch.stack([prox(target, duals, onto_discs) for target in targets])

    plain, quick = in_both_forms(twice)
    assert (plain - targets).norm() > 0.1 * targets.norm()
    assert (quick - plain).norm() < 1e-6 * plain.norm()


def test_fista_stops_each_image_of_a_batch_at_the_same_step():
    generator, shape = torch.Generator().manual_seed(0), (1, 1, 23, 31)
    weights = 0.05 + 0.95 * torch.rand(shape, generator=generator)
    rhs = torch.randn((3, *shape), dtype=torch.complex64, generator=generator)
    rhs *= torch.tensor([0.3, 1, 10]).view(-1, 1, 1, 1, 1)
    fista = Fista(lambda x: weights * x, TotalVariationProx, weights > 0, 0.1)

    plain, quick = in_both_forms(lambda: fista.solve(rhs, fista.at_zero(rhs), 3e-3, 99))
    assert quick.converged
    assert quick.iterations == plain.iterations > 5
    assert (quick.images - plain.images).norm() < 1e-5 * plain.images.norm()
