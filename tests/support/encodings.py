"""What must hold for every encoding, whatever it models."""

import numpy as np
import torch

from support.dense import complex_noise, error


def assert_is_an_encoding(encoding, tolerance=1e-4):
    """⟨Ax, Wy⟩ = ⟨x, AᴴWy⟩, and both normal products are Hermitian and follow from those two.

    A Cartesian M also counts zero filling, so the sampling must cover its grid.
    """
    weights, variance = map(
        torch.from_numpy, (encoding.sampling.weights, encoding.sampling.variance)
    )
    x, other = (
        torch.from_numpy(complex_noise(n, *encoding.support.shape)).cfloat() for n in (1, 2)
    )
    y = torch.from_numpy(complex_noise(3, len(encoding.maps), len(weights))).cfloat()
    ax = encoding.forward(x)
    there, back = (ax.conj() * weights * y).sum(), (x.conj() * encoding.adjoint(y)).sum()
    assert abs(there - back) < tolerance * ax.norm() * (weights * y).norm() / np.sqrt(len(y))
    assert error(encoding.forward(x, slice(1, 3)).numpy(), ax[1:3].numpy()) < tolerance
    for product, extra in ((encoding.normal, 1), (encoding.noise_normal, weights * variance)):
        mx, m_other = product(torch.stack([x, other]))
        assert error(mx.numpy(), encoding.adjoint(extra * ax).numpy()) < tolerance
        asymmetry = (other.conj() * mx).sum() - (m_other.conj() * x).sum()
        assert abs(asymmetry) < tolerance * mx.norm() * other.norm()
