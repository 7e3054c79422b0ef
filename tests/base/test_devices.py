"""Every path on a pretend GPU, which refuses tensors on the wrong device, and on a real one."""

import contextlib
import functools

import numpy as np
import pytest
import torch

from pico_recon import InputError
from pico_recon.base.compute import select
from pico_recon.base.fallback import Fallback
from pico_recon.commands import self_check
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.kspace import radial
from pico_recon.simulate.objects import field_map, loop_coils
from support.cases import COILS, COVARIANCE, cartesian, coil_images, non_cartesian
from support.dense import complex_noise, error
from support.fake_cuda import fake_cuda
from support.replay import IMAGE, NOISE, assert_same_maps, replay

SHAPE = (24, 20)
SCANS = {
    "cartesian": lambda: cartesian(SHAPE, (1, 2), 12),
    "full": lambda: cartesian(SHAPE, (1, 1), 0),
    "3d": lambda: cartesian((12, 12, 10), (2, 2), 8),
    "radial": lambda: non_cartesian(radial(11, 48), SHAPE),
}
TV = {"recon.method": "tv", "recon.max_iterations": 4}
CASES = [
    ("cartesian", {}),
    ("cartesian", {"recon.lambda": 0.01, "coils.virtual": 4}),
    ("cartesian", {"noise_map.estimator": "pmr", "noise_map.smoothing": "auto"}),
    ("cartesian", {"coils.method": "jsense"}),
    ("cartesian", {"coils.support": "object"}),
    ("cartesian", {**TV, "noise_map.samples": 2}),
    ("cartesian", {**TV, "noise_map.samples": 2, "noise_map.estimator": "coloured"}),
    ("radial", {**TV, "noise_map.samples": 2, "noise_map.estimator": "pmr"}),
    ("cartesian", {**TV, "recon.method": "wavelet", "noise_map.estimator": "pico"}),
    ("cartesian", {"recon.method": "grappa", "noise_map.estimator": "pico"}),
    ("full", {"recon.method": "rss", "noise_map.estimator": "pmr"}),
    ("full", {"recon.method": "rss", "noise_map.estimator": "coloured"}),
    ("3d", {}),
    ("3d", {"recon.method": "grappa"}),
    ("radial", {}),
    ("radial", {"noise_map.estimator": "pico"}),
    ("radial", {"noise_map.estimator": "pmr"}),
]


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.cuda)])
@pytest.mark.parametrize("given_maps", [False, True])
@pytest.mark.parametrize(("name", "settings"), CASES)
def test_the_gpu_gives_what_the_cpu_gives(name, settings, given_maps, real):
    scan = SCANS[name]().with_noise(COVARIANCE)
    maps = loop_coils(COILS, (12, 12, 10) if name == "3d" else SHAPE) if given_maps else None
    settings = {"noise_map.samples": 6, "coils.crop": 0, **settings}
    with contextlib.nullcontext() if real else fake_cuda():
        reply = replay(scan, settings, maps)
    assert not reply.errors
    assert reply.meta(NOISE)["PICO_Device"] == "cuda:0"
    assert_same_maps(reply, replay(scan, {**settings, "device": "cpu"}, maps), 5e-3)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.cuda)])
@pytest.mark.parametrize("name", ["epi", "radial"])
def test_the_gpu_corrects_off_resonance_as_the_cpu_does(name, real):
    scan = epi_scan(coil_images(SHAPE)) if name == "epi" else SCANS[name]()
    scan, field = scan.with_noise(COVARIANCE), field_map(SHAPE, 100)
    settings = {"noise_map.samples": 2, "recon.lambda": 0.3, "field_map.accuracy": 0.01}
    with contextlib.nullcontext() if real else fake_cuda():
        reply = replay(scan, settings, field_map=field)
    assert reply.meta(NOISE)["PICO_Device"] == "cuda:0" and int(reply.meta()["PICO_TimeSegments"])
    assert_same_maps(reply, replay(scan, {**settings, "device": "cpu"}, field_map=field), 5e-3)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.cuda)])
def test_the_gpu_sums_grappas_series_as_the_cpu_does(real, monkeypatch):
    monkeypatch.setattr("pico_recon.recon.grappa_operator._VOXELS_FOR_A_ROW", 0)  # a large volume
    settings = {"recon.method": "grappa", "noise_map.samples": None, "output.response": True}
    test_the_gpu_gives_what_the_cpu_gives("3d", settings, False, real)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.cuda)])
def test_the_gpu_finds_the_coil_maps_of_32_coils_as_the_cpu_does(real):
    with contextlib.nullcontext() if real else fake_cuda():
        check = self_check.against_cpu("32 coils", "cuda:0")
    assert "32 coils" in self_check.CASES and check.difference < 5e-3


@pytest.mark.parametrize(("side", "spokes"), [(16, 100), (48, 4)], ids=["samples", "grid"])
def test_gridding_keeps_its_temporaries_within_the_memory_plan(side, spokes):
    k = np.pad(radial(spokes, 32).reshape(-1, 2), [(0, 0), (1, 0)])
    sampling = NonCartesianSampling((1, side, side), k)
    images = torch.from_numpy(complex_noise(0, 12, 1, side, side)).cfloat()
    samples = sampling.forward(images)
    planned = max(images.nbytes, samples.nbytes)
    with fake_cuda(free=16 * planned, largest=planned):
        assert select("cuda").batch(images[0].nbytes) >= len(images)
        forward = sampling.forward(images.to("cuda")).cpu()
        adjoint = sampling.adjoint(samples.to("cuda")).cpu()
    assert error(forward.numpy(), samples.numpy()) < 1e-4
    assert error(adjoint.numpy(), sampling.adjoint(samples).numpy()) < 1e-4


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (
            "\n  #define POS_INFINITY __int_as_float(0x7f800000)\n  void abs_kernel() {}\n\n"
            "nvrtc: error: failed to open libnvrtc-builtins.so.13.0.\n  Make sure that it is there",
            "RuntimeError: nvrtc: error: failed to open libnvrtc-builtins.so.13.0.",
        ),
        (
            '\n  void kernel() { f(); }\ndefault_program(2): error: "f" is undefined\n\n1 error',
            'RuntimeError: default_program(2): error: "f" is undefined',
        ),
        ("\n\nthe driver has gone\nsee the log", "RuntimeError: the driver has gone"),
        ("\n", "RuntimeError"),
    ],
)
def test_an_error_that_starts_with_an_empty_line_still_names_its_cause(fault, cause):
    with fake_cuda(fault=fault):
        fallback = Fallback("cuda", lambda: None)
        fallback.run(lambda compute: torch.ones(1, device=compute.device))
    assert fallback.warnings[0].text == f"the GPU failed ({cause}), so the CPU is used"


def test_the_pretend_gpu_refuses_what_cuda_refuses():
    with fake_cuda():
        there, here = torch.ones(3, device="cuda"), torch.ones(3)
        assert (there * 2).device.type == here.to(there).device.type == "cuda"
        assert there.cpu().device.type == "cpu"
        for fault in (lambda: there * here, there.numpy, lambda: here[there > 0]):
            with pytest.raises((RuntimeError, TypeError), match="cuda"):
                fault()


@pytest.mark.parametrize("method", ["sense", "tv"])
def test_the_host_waits_for_the_gpu_once_in_many_iterations_and_sends_it_nothing(method):
    scan = SCANS["radial"]().with_noise(COVARIANCE)

    def count(iterations):
        recon = {"method": method, "lambda": 1e-4, "tolerance": 1e-7, "max_iterations": iterations}
        with fake_cuda() as gpu:
            reply = replay(scan, {"recon": recon, "noise_map.estimator": "none"})
        assert int(reply.meta(IMAGE)["PICO_Iterations"]) == iterations
        return gpu.waits.total(), gpu.uploads

    (few_waits, few_uploads), (waits, uploads) = count(16), count(80)
    assert 0 < waits - few_waits <= 6 and uploads == few_uploads > 0


def test_more_probes_need_no_more_transfers():
    def count(samples):
        with fake_cuda() as gpu:
            replay(SCANS["radial"]().with_noise(COVARIANCE), {"noise_map.samples": samples})
        return gpu.waits.total(), gpu.waits["linalg_eigh"]

    (few_waits, _), (waits, decompositions) = count(4), count(32)
    assert waits - few_waits < 10
    assert decompositions <= 6  # ESPIRiT's coarse grid is one call


def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match="cuda:99"):
        select("cuda:99")


@pytest.mark.parametrize(("largest", "device"), [(150_000, "cuda:0"), (1000, "cpu")])
def test_running_out_of_memory_takes_smaller_batches_and_then_the_cpu(largest, device):
    scan, maps = SCANS["radial"]().repeated(2).with_noise(COVARIANCE), loop_coils(COILS, SHAPE)
    with fake_cuda(free=32 << 20, largest=largest):
        reply = replay(scan, {"noise_map.samples": 24}, maps)
    assert len(reply.images) == 8 and reply.meta(NOISE)["PICO_Device"] == device
    assert ("smaller batches" if device == "cuda:0" else "the CPU is used") in reply.warnings
    assert_same_maps(reply, replay(scan, {"noise_map.samples": 24}, maps), 5e-3)


@pytest.mark.parametrize("share", [0, 0.2, 0.49, 0.99])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (
            "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate`",
            "fill its memory",
        ),
        ("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR", "CUSOLVER_STATUS_INTERNAL_ERROR"),
        ("CUDA error: no kernel image is available for execution\nFor debugging", "doctor"),
        ("CUDA error: an illegal memory access was encountered", "illegal memory access"),
    ],
)
def test_a_gpu_that_fails_at_any_moment_costs_neither_image_nor_maps(fault, cause, share):
    scan = SCANS["cartesian"]().repeated(2, "slice").with_noise(COVARIANCE)
    with fake_cuda(fault=fault, lifetime=share * operations_for_two_slices()):
        reply = replay(scan)
    assert_same_maps(reply, replay(scan), 5e-3)
    assert cause in reply.warnings and "the CPU is used" in reply.warnings


@functools.cache
def operations_for_two_slices():
    with fake_cuda() as gpu:
        replay(SCANS["cartesian"]().repeated(2, "slice").with_noise(COVARIANCE))
    return gpu.operations


@pytest.mark.parametrize("switch", ["general", "allow_tf32"])
def test_tf32_is_off_while_we_work_and_as_it_was_afterwards(switch):
    if switch == "general":
        torch.set_float32_matmul_precision("medium")
    else:
        torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with fake_cuda() as gpu:
            assert not replay(
                SCANS["radial"]().with_noise(COVARIANCE), {"noise_map.samples": 2}
            ).errors
        assert gpu.precisions == {"highest"} and torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
