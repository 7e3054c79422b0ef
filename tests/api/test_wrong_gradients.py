"""`noise_map` finds a gradient that is not the function's, and accuses no honest one."""

import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional

from pico_recon import InputError, noise_map
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import phantom
from support.dense import complex_noise, error

SHAPE = (32, 28)
SIGMA = 0.02
CLEAN = on_grid(phantom(SHAPE)[None] * np.exp(0.3j)).astype(np.complex64)
NOISE = complex_noise(0, 1, *SHAPE).astype(np.complex64)
PATCH = torch.zeros(SHAPE, dtype=torch.bool)
PATCH[12:18, 10:16] = True


def image(kspace):
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace[0]), norm="ortho"))


def network(depth):
    torch.manual_seed(0)
    widths, layers = [2, *[8] * (depth - 1), 2], []
    for before, after in itertools.pairwise(widths):
        layers += [torch.nn.Conv2d(before, after, 3, padding=1, bias=False), torch.nn.ReLU()]
        torch.nn.init.kaiming_normal_(layers[-2].weight)
    stack = torch.nn.Sequential(*layers[:-1])
    return lambda x: torch.complex(*stack(torch.stack([x.real, x.imag])))


SHALLOW, DEEP = network(2), network(8)


class WeakBackward(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.clone())
    backward = staticmethod(lambda context, x: 0.95 * x)


WRONG = {
    "detach": lambda x: 0.4 * x + 0.6 * x.detach(),
    "detach in a patch": lambda x: x + PATCH * x.detach(),
    "no_grad": lambda x: x + torch.no_grad()(SHALLOW)(x),
    "numpy": lambda x: x + torch.from_numpy(np.roll(x.detach().numpy(), 1)),
    "backward": lambda x: WeakBackward.apply(SHALLOW(x)),
    "rounding": lambda x: (x.real / SIGMA).round(),
    "rounding of a part": lambda x: x.imag + (x.real * 2 / SIGMA).round() * SIGMA / 2,
}
HONEST = {
    "magnitude": lambda x, sigma: x.abs(),
    "phase": lambda x, sigma: x.angle(),
    "soft threshold": lambda x, sigma: x.sgn() * (x.abs() - 2 * sigma).relu(),
    "narrow soft threshold": lambda x, sigma: functional.softshrink(x.real, 0.2 * sigma),
    "hard threshold": lambda x, sigma: x * (x.abs() > 2 * sigma),
    "network": lambda x, sigma: DEEP(x),
    "residual network": lambda x, sigma: (x + 0.1 * DEEP(x)).real,
    "large offset": lambda x, sigma: x + 1000,
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_gradient_gives_replicas_and_a_warning(name):
    def function(kspace):
        return WRONG[name](image(kspace))

    kspace = CLEAN + SIGMA * NOISE
    settings = {"noise_map.target_error": 0.04}
    result = noise_map(function, kspace, noise_covariance=SIGMA**2, settings=settings)
    assert (result.estimator, result.warning_codes) == ("pmr", ("gradient_wrong",))
    noisy = torch.from_numpy(kspace + SIGMA * complex_noise(1, 400, 1, *SHAPE)).cfloat()
    with torch.no_grad():
        repeats = torch.stack([function(data) for data in noisy]).numpy()
    spread = repeats.std(0) / (2**0.5 if np.iscomplexobj(repeats) else 1)
    assert error(result.noise, spread) < 1.3 * np.hypot(result.estimated_error, 800**-0.5)
    assert np.mean(result.noise) == pytest.approx(np.mean(spread), rel=0.01)


@pytest.mark.parametrize(("sigma", "noisy"), [(0.1, 1), (0.01, 0), (1e-4, 1), (1e-7, 1)])
@pytest.mark.parametrize("name", HONEST)
def test_an_honest_function_is_not_accused(name, sigma, noisy):
    result = noise_map(
        lambda kspace: HONEST[name](image(kspace) + 1e-9, sigma),  # at 0, a phase has no gradient
        CLEAN + noisy * sigma * NOISE,
        noise_covariance=sigma**2,
        settings={"noise_map.samples": 1, "noise_map.estimator": "pico"},
    )
    assert (result.estimator, result.warnings) == ("pico", ())


def test_a_function_that_torch_cannot_follow_at_all_is_pointed_to_replicas():
    with pytest.raises(InputError, match="estimator pmr"):
        noise_map(lambda k: torch.from_numpy(image(k).numpy()), CLEAN, noise_covariance=1)
