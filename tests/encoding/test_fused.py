"""The compiled product against the plain one."""

import numpy as np
import pytest
import torch
from benchmarks.random_scans.check import faults_of

from pico_recon.base import compute, pacing, threads
from pico_recon.base.compiled import compiled_above
from pico_recon.base.compute import select
from pico_recon.encoding.convolution import CoilConvolution
from pico_recon.encoding.fused import passes, product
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
    # No shape compiles code of its own, so a server that is warm stays so.
    assert len(passes.three_passes.signatures) == len(passes.one_pass.signatures) == 1


@pytest.mark.parametrize("axis", range(3))
def test_every_butterfly_and_lengths_that_have_none(axis):
    for length in [*range(2, 32), 36, 49, 58, 64, 80, 143, 144, 180, 218, 230, 256, 400]:
        extent = np.roll([length, 2, 3], axis)
        maps, spectrum = noise(length, 1, 1, *extent), noise(1, *extent).real
        convolution = CoilConvolution(maps, tuple(map(slice, extent)), spectrum, select("cpu"))
        assert_forms_agree(convolution, noise(2, 1, 1, *extent))


def test_the_plain_form_is_the_formula():
    for seed in range(20):
        convolution, images = random_case(seed)
        maps, spectrum = convolution.maps.numpy(), convolution.spectrum.numpy()
        if spectrum.ndim == 3:
            spectrum = np.broadcast_to(spectrum, (maps.shape[1], maps.shape[1], *spectrum.shape))
        grid = np.maximum(spectrum.shape[-3:], maps.shape[-3:])
        inside = images.numpy()[(..., *convolution.box)].astype(complex)
        kspace = np.fft.fftn(maps * inside[:, None], grid, (3, 4, 5))
        filtered = np.fft.ifftn((spectrum * kspace[:, :, None]).sum(3), axes=(3, 4, 5))
        expected = np.zeros(images.shape, complex)
        filtered = filtered[(..., *map(slice, maps.shape[-3:]))]
        expected[(..., *convolution.box)] = (maps.conj() * filtered).sum(1)
        assert error(convolution.plain(images).numpy(), expected) < 1e-5


def test_no_bit_depends_on_the_threads_or_the_batch(monkeypatch):
    monkeypatch.setattr(product, "_TASK_POINTS", 1 << 10)
    for seed in range(30):
        convolution, images = random_case(seed)
        results = []
        for workers in (1, 2, 5):
            monkeypatch.setattr(threads, "WORKERS", workers)
            monkeypatch.setattr(compute, "WORKERS", workers)
            with pacing.Work():
                results += [convolution.fused(images)]
                results += [torch.cat([convolution.fused(one[None]) for one in images])]
        assert all(torch.equal(result, results[0]) for result in results)
        assert error(results[0].numpy(), convolution.plain(images).numpy()) < 1e-5


def test_views_are_read_as_torch_reads_them_and_a_nan_does_not_linger():
    for seed in range(10):
        convolution, images = random_case(seed)
        assert convolution.fused(images * torch.nan).isnan().any()
        for view in (images.conj(), images.mT.contiguous().mT, images[:1].expand(2, *[-1] * 4)):
            assert_forms_agree(convolution, view)


def test_products_with_the_same_maps_share_one_copy():
    convolution, images = random_case(0)
    other = convolution.with_spectrum(2 * convolution.spectrum)
    convolution.fused(images)
    before = other.packed_bytes
    assert_forms_agree(other, images)
    assert other.packed_bytes == before > 0


def test_small_problems_and_a_numba_that_is_switched_off_take_the_plain_form(monkeypatch):
    convolution, images = random_case(0)
    convolution(images)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with compiled_above(0):
        convolution(images)
    assert convolution.packed_bytes == 0


def test_gradients_take_the_plain_form():
    convolution, images = random_case(0)
    with compiled_above(0):
        _, tangent = torch.func.jvp(convolution, (images,), (images,))
        result, pull_back = torch.func.vjp(convolution, images)
        leaf = images.clone().requires_grad_()
        convolution(leaf).backward(result)
        assert convolution.packed_bytes == 0
        assert error(tangent.numpy(), convolution(images).numpy()) < 1e-5
        assert convolution.packed_bytes > 0
    assert torch.allclose(leaf.grad, pull_back(result)[0])
    assert float((leaf.grad.conj() * images).sum().real) == pytest.approx(
        float(result.norm()) ** 2, 1e-4
    )


@pytest.mark.parametrize("seed", [0, 2])
def test_whole_scans_against_the_dense_model(seed):
    with compiled_above(0):
        assert not faults_of(seed)
