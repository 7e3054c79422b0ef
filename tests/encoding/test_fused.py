"""The compiled product against the plain one."""

import numpy as np
import torch

from pico_recon.base.compute import select
from pico_recon.encoding.convolution import CoilConvolution
from support.dense import complex_noise, error


def noise(seed, *shape):
    return torch.from_numpy(complex_noise(seed, *shape).astype(np.complex64))


def random_case(seed):
    """Axes that are constant, circular or padded, and every kind of spectrum and of maps."""
    random = np.random.default_rng(seed)
    extent = random.permutation([random.integers(1, most) for most in (7, 40, 40)])
    grid = [random.choice([1, n, n + 1, 2 * n, 2 * n + random.integers(9)]) for n in extent]
    coils, components, batch = random.integers(1, (6, 4, 4))
    start = random.integers(3, size=3)
    box = tuple(map(slice, start, start + extent))
    maps = noise(seed, coils, random.choice([1, components]), *extent)
    spectrum = noise(seed + 1, *[components] * random.choice([0, 2]), *grid)
    spectrum = spectrum.real if random.random() < 0.6 else spectrum
    maps = maps.expand(-1, components, -1, -1, -1)
    images = noise(seed + 2, batch, components, *(start + extent + random.integers(2, size=3)))
    return CoilConvolution(maps, box, spectrum, select("cpu")), images


def assert_forms_agree(convolution, images):
    assert error(convolution.fused(images).numpy(), convolution.plain(images).numpy()) < 1e-5


def test_random_shapes():
    for seed in range(200):
        assert_forms_agree(*random_case(seed))
