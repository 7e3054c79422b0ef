"""A user's function, through `reconstruct`, against dense matrices and true repeats."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from pico_recon import InputError, reconstruct
from pico_recon.recon.own.method import MethodHangs, OwnMethod
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from support.cascade import cascade, single_coil_brain
from support.dense import complex_noise, error, fourier_matrix, grid_points
from support.fake_cuda import fake_cuda, on_gpu

SHAPE, SIGMA = (20, 24), 0.02
COILS = loop_coils(4, SHAPE)
MAPS = COILS / np.linalg.norm(COILS, axis=0)
MASK = np.broadcast_to(np.arange(SHAPE[0])[:, None] % 2 == 0, SHAPE)
CLEAN = on_grid(phantom(SHAPE) * MAPS)
SPOKES = radial(24, 32)


def run(method, seed=0, regions=None, **settings):
    kspace = (CLEAN + SIGMA * complex_noise(seed, *CLEAN.shape)) * MASK
    settings = {"input.check_noise": False} | {k.replace("__", "."): v for k, v in settings.items()}
    return reconstruct(
        kspace, MAPS, noise_covariance=SIGMA**2, method=method, regions=regions, settings=settings
    )


def steps(kspace, encoding):
    start = image = encoding.adjoint(kspace)
    for _ in range(4):
        image = image + start - encoding.normal(image)
    return image


def in_numpy(kspace, encoding):
    return steps(kspace.numpy(force=True), encoding)


def with_a_false_gradient(kspace, encoding):
    return steps(kspace / 2 + kspace.detach() / 2, encoding)


def thresholded(kspace, encoding):
    image = steps(kspace, encoding)
    differences = image - image.roll(1, 0)
    return image - 0.5 * torch.sgn(differences) * differences.abs().clamp_max(2)


def magnitude(kspace, encoding):
    return steps(kspace, encoding).abs()


def dense_encoding(k):
    fourier = fourier_matrix(k, SHAPE)
    return np.concatenate([fourier * coil.ravel() for coil in MAPS])


@pytest.fixture(scope="module")
def covariance_of_steps():
    a = dense_encoding(grid_points(MASK))
    rest = np.eye(a.shape[1]) - a.conj().T @ a
    matrix = sum(np.linalg.matrix_power(rest, n) for n in range(5)) @ a.conj().T
    return SIGMA**2 * matrix @ matrix.conj().T


@pytest.mark.parametrize(
    ("method", "estimator"),
    [(steps, "coloured"), (in_numpy, "pmr"), (with_a_false_gradient, "pmr")],
)
def test_a_linear_method_has_the_noise_of_its_matrix(method, estimator, covariance_of_steps):
    labels = np.zeros(SHAPE, int)
    labels[8:12, 10:14] = 1
    result = run(method, regions=labels, noise_map__target_error=0.025)
    truth = np.sqrt(np.diag(covariance_of_steps).real / 2).reshape(SHAPE)
    assert result.estimator == estimator and result.warnings == ()
    assert error(result.noise, truth) <= min(0.03, 1.3 * result.estimated_error)
    # With maps of norm 1, the reference's noise is σ / √2 and R is 2.
    assert error(result.g, truth / SIGMA) < 0.03
    w = (labels * np.exp(1j * np.angle(result.image))).ravel() / 16
    of_region = np.sqrt((w.conj() @ covariance_of_steps @ w).real / 2)
    assert result.regions[1].noise == pytest.approx(of_region, rel=0.1)


def repeated(method, count=200):
    """The magnitudes of true repeats, by the method alone."""
    seen = {}

    def spy(kspace, encoding):
        seen.update(encoding=encoding)
        return method(kspace, encoding)

    run(spy, noise_map__estimator="none")
    unit = SIGMA / 2**0.5  # whitened noise has a variance of 2
    noisy = (CLEAN + SIGMA * complex_noise(1, count, *CLEAN.shape)) * MASK / unit
    images = [method(torch.from_numpy(one.astype("c8")), seen["encoding"]) for one in noisy]
    return unit * torch.stack(images).abs().numpy()


@pytest.mark.parametrize("method", [thresholded, magnitude])
def test_a_nonlinear_method_has_the_level_of_true_repeats(method):
    result, truth = run(method), repeated(method).std(0, ddof=1)
    assert result.estimator == "repeats" and result.warnings == ()
    assert np.linalg.norm(result.noise) == pytest.approx(np.linalg.norm(truth), rel=0.05)
    assert error(result.noise, truth) <= 1.3 * np.hypot(result.estimated_error, 0.05)


def test_a_trained_cascade_has_the_level_of_true_repeats(shared):
    network, (clean, mask), unit = cascade(shared, stages=2), single_coil_brain(shared, 48), 0.02
    seen = {}

    def method(kspace, encoding):
        seen.update(encoding=encoding)
        return network(kspace * unit, encoding.forward, encoding.adjoint) / unit

    # The level needs many voxels rather than many replicas: at 24² it varies by 8% between scans.
    noisy = (clean / unit + 2**0.5 * complex_noise(0, 25, *clean.shape)) * mask
    settings = {"input.check_noise": False, "noise_map.samples": 24}
    options = {"noise_covariance": 2.0, "settings": settings}
    result = reconstruct(noisy[0], np.ones(clean.shape), method=method, **options)
    images = [method(torch.from_numpy(one.astype("c8")), seen["encoding"]) for one in noisy[1:]]
    truth = torch.stack(images).abs().std(0).numpy()
    assert np.linalg.norm(result.noise) == pytest.approx(np.linalg.norm(truth), rel=0.05)


@pytest.mark.parametrize("along_spokes", [False, True])
def test_the_encoding_is_the_direct_sum_and_has_its_adjoint_as_its_gradient(along_spokes):
    seen = {}

    def spy(kspace, encoding):
        seen.update(kspace=kspace, encoding=encoding)
        return encoding.adjoint(encoding.weights * kspace)

    if along_spokes:
        kspace, options = along(SPOKES, phantom(SHAPE) * MAPS), {"trajectory": SPOKES}
        settings = {"noise_map.estimator": "none", "input.check_noise": False}
        reconstruct(kspace, MAPS, noise_covariance=2.0, method=spy, settings=settings, **options)
        k, sampled = seen["encoding"].trajectory.numpy(), slice(None)
        assert seen["encoding"].mask is None
    else:
        run(spy, noise_map__estimator="none")
        k, sampled = grid_points(MASK), MASK.copy()
        assert np.array_equal(seen["encoding"].mask, MASK) and not seen["kspace"][:, ~MASK].any()
    encoding, a, image = seen["encoding"], dense_encoding(k), complex_noise(0, *SHAPE)
    data = encoding.forward(image)
    assert error(data[:, sampled].ravel(), a @ image.ravel()) < 1e-3
    expected = (a.conj().T @ a @ image.ravel()).reshape(SHAPE)
    assert error(encoding.adjoint(data), expected) < 1e-3
    assert error(encoding.normal(np.stack([image, 2 * image]))[1], 2 * expected) < 1e-3
    x = torch.from_numpy(image).requires_grad_()
    (encoding.forward(x).abs().square().sum() / 2).backward()
    assert error(x.grad.numpy(), expected) < 1e-3


def test_the_method_works_on_the_chosen_device(monkeypatch):
    # The simulated GPU exists in one thread only.
    monkeypatch.setattr(OwnMethod, "run", lambda self, work, *limits: work())
    places = []

    def spy(kspace, encoding):
        places.append(on_gpu(kspace) and on_gpu(encoding.coil_maps))
        return thresholded(kspace, encoding)

    on_cpu = run(thresholded, noise_map__samples=4)
    with fake_cuda():
        result = run(spy, device="cuda", noise_map__samples=4)
    assert places and all(places) and result.warnings == ()
    assert error(result.image, on_cpu.image) < 1e-4


def test_a_random_method_and_a_wrong_scale_are_warned_of():
    def shaky(kspace, encoding):
        return steps(kspace, encoding) + torch.randn(SHAPE)

    assert run(shaky, noise_map__samples=4).warning_codes == ("method_random",)
    right = run(steps, noise_map__samples=4)
    doubled = run(lambda *given: 2 * steps(*given), noise_map__samples=4)
    assert doubled.warning_codes == ("method_scale",)
    assert float(re.search(r"has (\S+) times", doubled.warnings[0])[1]) == pytest.approx(
        2, rel=0.05
    )
    assert error(doubled.snr, right.snr) < 1e-3


def test_a_method_may_spoil_its_arguments():
    def careless(kspace, encoding):
        image = steps(kspace, encoding) * encoding.coil_maps.norm(dim=0)
        kspace.detach().zero_(), encoding.coil_maps.mul_(0.5)
        return image

    careful = run(steps, noise_map__estimator="pmr", noise_map__samples=8)
    result = run(careless, noise_map__estimator="pmr", noise_map__samples=8)
    assert error(result.image, careful.image) < 1e-5 and error(result.noise, careful.noise) < 1e-3


def for_arrays(kspace, encoding):
    return steps(kspace.astype(complex), encoding) * np.sum(abs(encoding.coil_maps) ** 2, axis=0)


def with_its_own_gradients(kspace, encoding):
    image = encoding.adjoint(kspace).detach().requires_grad_()
    optimiser = torch.optim.SGD([image], 0.5)
    for _ in range(4):
        optimiser.zero_grad()
        (encoding.forward(image) - kspace.detach()).abs().square().sum().backward()
        optimiser.step()
    return image


@pytest.mark.parametrize(
    "method", [for_arrays, with_its_own_gradients, torch.inference_mode()(steps)]
)
def test_a_method_is_called_as_it_was_written(method):
    result, expected = (run(one, noise_map__samples=4) for one in (method, in_numpy))
    assert error(result.image, expected.image) < 1e-4 and error(result.g, expected.g) < 1e-2


@pytest.mark.parametrize("change", [lambda x: -3j * x, torch.abs])
def test_the_snr_of_a_nonlinear_method_needs_neither_scale_nor_phase(change):
    result = run(lambda *given: change(thresholded(*given)), noise_map__samples=8)
    assert error(result.snr, run(thresholded, noise_map__samples=8).snr) < 0.02


def test_a_method_that_remembers_its_last_call_is_warned_of():
    images = []

    def warm_started(kspace, encoding):
        images.append(steps(kspace, encoding))
        return sum(images[-2:]) / len(images[-2:])

    assert run(warm_started, noise_map__samples=4).warning_codes == ("method_random",)


def test_a_method_too_slow_for_the_tests_is_still_found_to_be_random(monkeypatch):
    monkeypatch.setattr("pico_recon.recon.own.noise._CALLS_WITH_TESTS", np.inf)
    options = {"noise_map__samples": 4, "noise_map__time_budget": 1000}
    result = run(lambda *given: steps(*given) + torch.randn(SHAPE), **options)
    assert (result.estimator, result.warning_codes) == ("pmr", ("method_random",))


def test_the_wait_for_other_images_is_not_the_methods_time(monkeypatch):
    waits = [0, 0.5]  # before the image, and before the first call for the maps

    def run_after_a_wait(self, work, *limits):
        time.sleep(waits.pop(0) if waits else 0)
        return work()

    monkeypatch.setattr(OwnMethod, "run", run_after_a_wait)
    monkeypatch.setattr("pico_recon.base.pacing.clock", lambda: 0.0)  # as while the maps yield
    assert run(steps, noise_map__samples=4, noise_map__time_budget=1).samples == 4


@pytest.mark.parametrize(
    ("later", "cause"),
    [(lambda image: 1 / 0, "failed: ZeroDivisionError"), (lambda image: image, "does not change")],
)
def test_a_fault_in_the_maps_leaves_the_image(later, cause):
    images = []

    def once(kspace, encoding):
        images.append(later(images[0]) if images else steps(kspace, encoding))
        return images[-1]

    with pytest.warns(UserWarning, match=rf"no maps: .*once\(\) {cause}"):
        result = run(once)
    assert result.g is None and result.warning_codes == ("no_maps",)
    assert error(result.image, run(steps, noise_map__estimator="none").image) < 1e-6


def raises(kspace, encoding):
    raise KeyError("no weights")


def exits(kspace, encoding):
    raise SystemExit(3)


def spins(kspace, encoding):
    while True:
        time.sleep(0.001)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (raises, r"raises\(\) failed.*no weights"),
        (exits, r"exits\(\) failed"),
        (spins, r"spins\(\) did not return within 0.5 s"),
        (lambda k, e: steps(k, e) * np.nan, "NaN"),
        (lambda k, e: steps(k, e).T, r"shape \(24, 20\), and not \(20, 24\)"),
        (lambda k, e: None, "returned NoneType"),
        (lambda k, e: e.forward(k[0, :5]), r"needs the shape \(20, 24\)"),
        (lambda k, e: k.absent, "with tensors, AttributeError.*with arrays, AttributeError"),
    ],
)
def test_a_faulty_method_is_named_with_its_fault(method, cause):
    threads = threading.active_count()
    with pytest.raises(InputError, match=cause):
        run(method, recon__timeout=0.5 if method is spins else 60)
    assert method is not spins or threading.active_count() <= threads


def test_a_call_that_hangs_for_the_maps_gives_way_to_an_image():
    method, begun = OwnMethod("spins", spins), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        for_maps = pool.submit(method.run, lambda: spins(begun.set(), None), 20, patience=0.1)
        begun.wait()
        assert method.run(lambda: "image", 20) == "image"
        with pytest.raises(MethodHangs, match="a later image was waiting"):
            for_maps.result()


def test_a_nonlinear_method_has_a_first_order_map_on_request():
    first_order = run(thresholded, noise_map__estimator="coloured", noise_map__samples=4)
    replicas = run(thresholded, noise_map__estimator="pmr", noise_map__samples=16)
    assert first_order.estimator == "coloured"
    assert first_order.noise.mean() == pytest.approx(replicas.noise.mean(), rel=0.1)


def test_the_time_budget_limits_the_calls():
    calls = []

    def slow(kspace, encoding):
        calls.append(time.sleep(0.1))
        return in_numpy(kspace, encoding)

    result = run(slow, noise_map__time_budget=1.5)
    assert "time_budget" in result.warning_codes and len(calls) <= 17
