"""The trained single-coil cascade in ../shared/peers (Schlemper et al.), and a scan for it."""

import numpy as np
import torch
from benchmarks.bart import read_cfl
from torch.nn.functional import conv2d

from pico_recon.simulate.kspace import on_grid


def cascade(shared, stages=5):
    """A function of k-space (1, y, x), the sampled Fourier transform, and its adjoint."""
    stored = np.load(shared / "peers/cascade_weights.npz")
    weights = [torch.from_numpy(stored[f"arr_{n}"]).float() for n in range(10 * stages)]

    def network(kspace, forward, adjoint):
        image = adjoint(kspace)
        for stage in range(stages):
            layer = torch.stack([image.real, image.imag])
            for n in range(10 * stage, 10 * stage + 10, 2):
                layer = conv2d(layer, weights[n].flip(2, 3), weights[n + 1], padding=1)
                layer = layer if n % 10 == 8 else layer.relu()
            image = image + torch.complex(*layer)
            image = image + adjoint(kspace - forward(image))
        return image

    return network


def single_coil_brain(shared, size):
    """K-space (1, size, size) of an image that peaks at 1, and a mask of about every third line."""
    full = read_cfl(shared / "scans/brain_full.cfl").squeeze()
    centre = tuple(slice(n // 2 - size // 2, n // 2 + size // 2) for n in full.shape[1:])
    coils = np.fft.fftshift(
        np.fft.ifft2(np.fft.ifftshift(full[:, centre[0], centre[1]], (1, 2))), (1, 2)
    )
    image = np.linalg.norm(coils, axis=0)
    lines = np.random.default_rng(0).random(size) < 0.25
    lines[size // 2 - 4 : size // 2 + 4] = True
    return on_grid(image[None] / image.max()), np.repeat(lines[:, None], size, 1)
