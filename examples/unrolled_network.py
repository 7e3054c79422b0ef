"""A small unrolled network for 2D scans, which learns from simulated discs when it is first called.

    pico-recon recon scan.h5 -o out.h5 --method examples/unrolled_network.py:unrolled

A real one would load its weights in `trained`. This one takes seconds to train, and is no model to
use on patients.
"""

import functools

import torch
from torch import nn

SIZE, STEPS = 24, 100  # of the training


class Unrolled(nn.Module):
    """Steps of a learned filter, each followed by a gradient step towards the data."""

    def __init__(self):
        super().__init__()
        first, last = (nn.Conv2d(*n, 3, padding=1, bias=False) for n in [(2, 8), (8, 2)])
        nn.init.zeros_(last.weight)  # so it starts as plain gradient descent
        self.filter = nn.Sequential(first, nn.ReLU(), last)

    def forward(self, start, normal):
        """`start` is Aᴴb, and `normal` is AᴴA with a norm of at most 1."""
        image = start
        for _ in range(6):
            change = self.filter(torch.stack([image.real, image.imag]))
            image = image + torch.complex(*change)
            image = image + start - normal(image)
        return image


@functools.cache
def trained():
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, SIZE)] * 2, indexing="ij")
    lines = (torch.arange(SIZE) % 2 == 0) | (torch.fft.fftfreq(SIZE).abs() < 0.1)
    coils = torch.stack([torch.cos(y + 0.8), torch.sin(y + 0.8)])

    def normal(image):
        aliased = torch.fft.ifft2(torch.fft.fft2(coils * image) * lines[:, None])
        return (coils.conj() * aliased).sum(0)

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(0)
        network = Unrolled()
        optimiser = torch.optim.Adam(network.parameters(), 0.003)
        for _ in range(STEPS):
            discs = [
                (x - a + 0.5) ** 2 + (y - b + 0.5) ** 2 < r / 4 for a, b, r in torch.rand(3, 3)
            ]
            truth = sum(discs) / 3 * torch.exp(6.3j * torch.rand(1))
            noisy = truth + 0.01 * torch.randn_like(truth)
            optimiser.zero_grad()
            (network(normal(noisy), normal) - truth).abs().square().mean().backward()
            optimiser.step()
    return network.eval()


def unrolled(kspace, encoding):
    def normal(image):
        return encoding.adjoint(encoding.weights * encoding.forward(image))

    start = encoding.adjoint(encoding.weights * kspace)
    # Whitened data can be of any size. The network learned from images that peak near 1.
    peak = start.abs().max()
    return peak * trained().to(kspace.device)(start / peak, normal)
