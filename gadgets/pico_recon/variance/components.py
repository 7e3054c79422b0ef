"""The covariance C[p, q] = E[δx_p conj(δx_q)] between the components of each voxel.

C is Hermitian, so the real matrix Re C + Im C holds all of it. In that packed form, (component,
component, z, y, x), it is averaged like any variance, which it is for one component.

    the variance of Σ_p w_p x_p  =  Σ_pq w_p C[p, q] conj(w_q)

A probe is put into one component after another, so a sample takes as many solves. A prior leaves
other noise along a frame's phase than across it. So the default map of TV and wavelets in a
subspace is the spread of each frame's magnitude. On a small phantom that differs from the formula
by up to 14%, and so do error bars that rest on C.
"""

import torch
from torch import Tensor

_ROW, _COLUMN = -5, -4


def packed(matrices: Tensor) -> Tensor:
    """The Hermitian part of complex (..., component, component, z, y, x)."""
    if matrices.shape[_ROW] == 1:  # the sum below would only add rounding
        return matrices.real
    total, difference = matrices.real + matrices.imag, matrices.real - matrices.imag
    return (total + difference.transpose(_ROW, _COLUMN)) / 2


def unpacked(covariance: Tensor) -> Tensor:
    transposed = covariance.transpose(_ROW, _COLUMN)
    return torch.complex(covariance + transposed, covariance - transposed) / 2


def outer(images: Tensor) -> Tensor:
    """x xᴴ, packed, for each of a batch (batch, [component,] z, y, x)."""
    images = images.reshape(len(images), -1, *images.shape[-3:])
    products = images[:, :, None] * images[:, None].conj()
    return packed(products) if products.is_complex() else products


def variances(covariance: Tensor) -> Tensor:
    """The diagonal, (component, z, y, x)."""
    return covariance.diagonal().movedim(-1, 0)


def mixed_variance(covariance: Tensor, weights: Tensor) -> Tensor:
    """(z, y, x), for `weights` w that broadcast to (component, z, y, x)."""
    return (covariance * outer(weights.conj()[None])[0]).sum((0, 1))


def in_each_component(probes: Tensor, support: Tensor) -> Tensor:
    """Each of `probes` (batch, z, y, x) in one component at a time, as a batch of images."""
    count = support.numel() // probes[0].numel()
    units = torch.eye(count, device=probes.device).view(count, count, 1, 1, 1)
    return (probes[:, None, None] * (units * support)).reshape(-1, *support.shape)


def as_columns(products: Tensor, probes: Tensor) -> Tensor:
    """What Σ makes of `in_each_component`, as matrices (batch, component, component, z, y, x)."""
    count = len(products) // len(probes)
    return products.reshape(len(probes), count, count, *probes.shape[1:]).transpose(1, 2)


def of_complex_images(parts: Tensor) -> Tensor:
    """The packed C, from twice the covariance of all the real and then all the imaginary parts."""
    (real, real_imaginary), (imaginary_real, imaginary) = (
        row.chunk(2, 1) for row in parts.chunk(2)
    )
    return (real + imaginary + imaginary_real - real_imaginary) / 2


def along_phase(weights: Tensor, components: Tensor) -> Tensor:
    """Real weights of those parts, which give the change in the magnitude of Σ_p w_p x_p."""
    image = (weights * components).sum(0)
    turned = weights * torch.where(image == 0, 1, torch.sgn(image).conj())
    return torch.cat([turned.real, -turned.imag]).to(weights.dtype)
