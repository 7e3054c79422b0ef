"""The noise map of a user's own torch function."""

import numpy as np
import pytest
import torch

from pico_recon import InputError, noise_map
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, textured_phantom
from support.cascade import cascade, single_coil_brain
from support.dense import complex_noise, error
from support.fake_cuda import fake_cuda

SHAPE = (16, 12)
MAPS = torch.from_numpy(loop_coils(3, SHAPE))
MASK = np.arange(16)[:, None] % 3 != 0
KSPACE = on_grid(MAPS.numpy() * (2 + textured_phantom(SHAPE))) * MASK
COVARIANCE = channel_covariance(3, 1e-3)


def coil_images(kspace):
    return torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(kspace, (1, 2))), (1, 2))


def root_sum_of_squares(kspace):
    return coil_images(kspace).abs().square().sum(0).sqrt()


class Unrolled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Conv2d(2, 6, 3, padding=1), torch.nn.Tanh(), torch.nn.Dropout(0.2)
        self.denoise = torch.nn.Sequential(*layers, torch.nn.Conv2d(6, 2, 3, padding=1))

    def forward(self, kspace):
        image = adjoint = 10 * (coil_images(kspace) * MAPS.conj()).sum(0)
        for _ in range(2):
            change = self.denoise(torch.stack([image.real, image.imag]))
            image = (image + adjoint) / 2 + 2 * torch.complex(*change)
        return image[None]


@pytest.mark.parametrize(("estimator", "target"), [("auto", 0.02), ("pico", 0.05), ("pmr", 0.05)])
@pytest.mark.parametrize("function", [Unrolled().eval(), root_sum_of_squares], ids=["net", "real"])
def test_the_map_equals_the_spread_of_repeats(function, estimator, target):
    noise = np.einsum(
        "ij,njyx->niyx", np.linalg.cholesky(COVARIANCE), complex_noise(0, 4000, 3, *SHAPE)
    )
    with torch.no_grad():
        images = torch.vmap(function)(torch.from_numpy(KSPACE + noise * MASK).cfloat()).numpy()
    spread = images.std(0) / (2**0.5 if np.iscomplexobj(images) else 1)
    settings = {"noise_map": {"estimator": estimator, "target_error": target}}
    result = noise_map(function, KSPACE, noise_covariance=COVARIANCE, settings=settings)
    assert result.noise.shape == spread.shape and result.estimated_error <= target
    assert error(result.noise, spread) < 1.3 * np.hypot(result.estimated_error, 0.011)
    np.testing.assert_allclose(result.snr * result.noise, np.abs(result.image), rtol=1e-4)


def test_it_runs_on_the_device_of_the_data():
    settings = {"noise_map.samples": 4, "noise_map.estimator": "pmr"}
    here = noise_map(root_sum_of_squares, KSPACE, noise_covariance=1e-6, settings=settings)
    with fake_cuda():
        data = torch.from_numpy(KSPACE).to("cuda")
        there = noise_map(root_sum_of_squares, data, noise_covariance=1e-6, settings=settings)
    assert error(there.noise, here.noise) < 1e-4


class Once(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.clone())
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda context, x: x))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda k: coil_images(k)[0] + coil_images(Once.apply(k))[1], "twice"),
        (lambda k: coil_images(Once.apply(k))[1], "pmr"),
        (Unrolled().train(), "train mode"),
        (lambda k: root_sum_of_squares(k).detach(), "cannot differentiate"),
        (lambda k: root_sum_of_squares(k).numpy(), "one torch tensor"),
        (lambda k: root_sum_of_squares(k) * np.nan, "NaN"),
    ],
)
def test_an_unusable_function_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        noise_map(function, KSPACE, noise_covariance=1e-6)


@pytest.mark.parametrize("estimator", ["auto", "pico"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_data_change_neither_map_nor_error(estimator, scale):
    def run(unit):
        settings = {"noise_map": {"estimator": estimator, "samples": 8}}
        return noise_map(
            lambda kspace: coil_images(kspace)[0],
            KSPACE * unit,
            noise_covariance=COVARIANCE * unit**2,
            settings=settings,
        )

    plain, scaled = run(1), run(scale)
    assert error(scaled.noise / scale, plain.noise) < 1e-3
    assert scaled.estimated_error == pytest.approx(plain.estimated_error, rel=0.01)


def test_a_trained_cascade_gets_replicas_with_the_level_of_true_repeats(shared):
    network, (clean, mask), sigma = cascade(shared, stages=2), single_coil_brain(shared, 24), 0.02

    def centred(transform, values):
        return torch.fft.fftshift(transform(torch.fft.ifftshift(values), norm="ortho"))

    def function(kspace):
        return network(
            kspace[0],
            lambda image: centred(torch.fft.fft2, image) * torch.from_numpy(mask),
            lambda data: centred(torch.fft.ifft2, data),
        )

    noisy = (clean + sigma * complex_noise(0, 101, *clean.shape)) * mask
    first, *repeats = torch.from_numpy(noisy.astype(np.complex64))
    result = noise_map(function, first, noise_covariance=sigma**2)
    truth = np.std([function(one).numpy() for one in repeats], axis=0, ddof=1) / 2**0.5
    assert result.estimator == "repeats"
    assert np.linalg.norm(result.noise) == pytest.approx(np.linalg.norm(truth), rel=0.03)
    assert error(result.noise, truth) < 1.3 * np.hypot(result.estimated_error, 0.05)
