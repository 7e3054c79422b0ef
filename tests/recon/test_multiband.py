"""Separating simultaneous slices. The random scans hold more of them against a dense solve."""

from dataclasses import replace

import numpy as np
import pytest
from benchmarks.multiband_scan import Multiband, head, moved
from scipy.io import loadmat

from pico_recon import InputError, reconstruct
from pico_recon.cli import main
from pico_recon.recon import coil_fit
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance
from support.dense import complex_noise, error
from support.fake_cuda import fake_cuda
from support.replay import IMAGE, NOISE, G, assert_same_maps, read_file, replay

COILS, SHAPE = 12, (32, 20)
MAPS, IMAGES = head(COILS, 3, SHAPE)
COVARIANCE = channel_covariance(COILS, 0.002)
TRUTH = np.linalg.norm(MAPS * IMAGES, axis=0)
THREE = Multiband(MAPS * IMAGES, 3, 1 / 3)
TWO = Multiband((MAPS * IMAGES)[:, ::2], 2, 1 / 4, acceleration=2)


def raw(scan, repetitions=1, **calibration):
    readouts = scan.alone(**calibration) + scan.together(repetitions)
    return scan.scan(readouts).with_noise(COVARIANCE)


def correlation(first, second):
    return np.corrcoef(np.abs(first).ravel(), np.abs(second).ravel())[0, 1]


def from_arrays(shift=1 / 3, **settings):
    folded = sum(moved(MAPS[:, n] * IMAGES[n], n * shift) for n in range(3))
    noise = np.tensordot(np.linalg.cholesky(COVARIANCE), complex_noise(0, COILS, *SHAPE), 1)
    settings = {"multiband.factor": 3} | settings
    return reconstruct(
        on_grid(folded) + noise, MAPS, noise_covariance=COVARIANCE, settings=settings
    )


def test_arrays_give_the_dense_solve_for_a_shift_of_no_whole_voxel():
    result, height = from_arrays(), SHAPE[0]
    white = np.tensordot(np.linalg.inv(np.linalg.cholesky(COVARIANCE)), MAPS[..., 9], 1)
    shifts = [moved(np.eye(height), n / 3) for n in range(3)]
    matrix = np.block([[shifts[n] * coil[n] for n in range(3)] for coil in white])
    covariance = np.linalg.inv(matrix.conj().T @ matrix).reshape(3, height, 3, height)
    assert result.estimator == "exact" and not result.warnings and result.acceleration == 1
    assert error(result.covariance[..., 9], np.einsum("pyqy->pqy", covariance)) < 1e-3
    g = np.sqrt(np.einsum("pypy->py", covariance).real * np.sum(np.abs(white) ** 2, axis=0))
    assert error(result.g[..., 9], g) < 1e-3 and g.max() > 1.2
    assert error(result.image, IMAGES) < 0.05 and error(result.coil_maps, MAPS) < 1e-4
    assert result.leakage.max() < 1e-3 < from_arrays(**{"recon.lambda": 0.01}).leakage.min()


@pytest.mark.parametrize("method", ["sense", "grappa"])
@pytest.mark.parametrize(
    "scan", [THREE, replace(TWO, first_line=6, is_epi=True)], ids=["three", "partial EPI at R = 2"]
)
def test_the_exact_maps_are_those_of_repeats(scan, method):
    reply = replay(raw(scan, 24), {"recon.method": method, "output.complex": True})
    images = reply.stack(IMAGE).reshape(24, scan.factor, *SHAPE)
    noise, truth = reply.stack(NOISE)[: scan.factor], np.linalg.norm(scan.coil_images, axis=0)
    assert not reply.errors and not reply.codes and reply.meta()["PICO_Estimator"] == "exact"
    assert float(reply.meta()["PICO_MultibandShift"]) == pytest.approx(scan.shift, abs=1e-3)
    for spread, own, image, one in zip(images.std(0, ddof=1), noise, images[0], truth, strict=True):
        ratios = spread[own > 0] / np.sqrt(2) / own[own > 0]
        assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.03) and ratios.std() < 0.13
        assert correlation(image, one) > 0.96


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_probes_meet_the_exact_maps_and_a_gpu_the_cpu(method):
    settings = {"recon.method": method}
    exact = replay(raw(TWO), settings)
    probed = replay(raw(TWO), settings | {"noise_map.estimator": "coloured"})
    assert error(probed.stack(G), exact.stack(G)) < 0.013
    with fake_cuda():
        assert_same_maps(replay(raw(TWO), settings | {"device": "cuda"}), exact)


@pytest.mark.parametrize("method", ["tv", "wavelet"])
def test_priors_separate_them_too(method):
    reply = replay(raw(TWO), {"recon.method": method, "noise_map.samples": 4})
    assert not reply.errors and reply.stack(NOISE).any(axis=(1, 2)).all()
    assert correlation(reply.stack(IMAGE), TRUTH[::2]) > 0.96


@pytest.mark.parametrize(
    ("scan", "in_calibration"),
    [
        (replace(THREE, shift=-1 / 3), False),
        (replace(THREE, shift=1 / 4, still=1), False),
        (replace(TWO, shift=0, acceleration=1), False),
        (replace(TWO, shift=-1 / 6), False),
        (replace(THREE, shift=-1 / 3), True),
        (replace(THREE, still=1), True),
    ],
)
def test_the_shift_is_found_from_the_data(scan, in_calibration):
    reply = replay(raw(scan, shifted=in_calibration))
    assert float(reply.meta()["PICO_MultibandShift"]) == pytest.approx(scan.shift, abs=1e-3)
    assert correlation(reply.stack(IMAGE), np.linalg.norm(scan.coil_images, axis=0)) > 0.96
    assert ("outlines" in reply.warnings) == in_calibration


def test_a_stated_shift_is_used_and_judged():
    assert_same_maps(replay(raw(THREE), {"multiband.shift": 0.333}), replay(raw(THREE)))
    about_the_middle = replay(raw(replace(THREE, still=1)), {"multiband.shift": 0.333})
    assert not about_the_middle.codes and correlation(about_the_middle.stack(IMAGE), TRUTH) > 0.98
    held = replay(raw(THREE, shifted=True), {"multiband.shift": 0.333})
    assert not held.codes and correlation(held.stack(IMAGE), TRUTH) > 0.98
    assert "but a shift of 0.333" in replay(raw(THREE), {"multiband.shift": -0.333}).warnings


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_data_that_no_shift_explains_say_so(method):
    other = replace(THREE, coil_images=THREE.coil_images[::-1])
    scan = THREE.scan(THREE.alone() + other.together()).with_noise(COVARIANCE)
    reply = replay(scan, {"recon.method": method})
    assert "no CAIPI shift explains" in reply.warnings and "signal_unexplained" in reply.codes


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_the_leakage_is_what_one_slice_leaves_in_the_other(method):
    settings, images = {"recon.method": method, "recon.lambda": 0.1}, []
    for only in np.eye(2):
        one = replace(TWO, coil_images=TWO.coil_images * only[:, None, None])
        scan = TWO.scan(TWO.alone() + one.together()).with_noise(COVARIANCE / 100)
        reply = replay(scan, settings | {"multiband.shift": TWO.shift})
        images.append(np.linalg.norm(reply.stack(IMAGE), axis=(1, 2)))
    reply, own = replay(raw(TWO), settings), np.sqrt(np.mean(np.diag(images) ** 2))
    reported = [float(reply.meta(frame=n)["PICO_Leakage"]) for n in range(2)]
    assert reported == pytest.approx([images[1][0] / own, images[0][1] / own], rel=0.35)
    assert ("slice_leakage" in reply.codes) == (max(reported) > 0.1)


def test_a_series_is_calibrated_once(monkeypatch):
    calls, calibrate = [], coil_fit.calibrate
    monkeypatch.setattr(coil_fit, "calibrate", lambda *a: calls.append(1) or calibrate(*a))
    assert len(replay(raw(THREE, 3)).series(G)) == 9 and len(calls) == 1


def test_eight_slices_are_separated():
    maps, images = head(32, 8, (24, 12))
    rings = np.cos(np.outer(np.arange(32), np.arange(8) + 0.5))[..., None, None]
    scan = Multiband(maps * rings * images, 8, 1 / 4)
    reply = replay(scan.scan(scan.alone() + scan.together()).with_noise(1e-8 * np.eye(32)))
    assert correlation(reply.stack(IMAGE), np.linalg.norm(scan.coil_images, axis=0)) > 0.98
    assert reply.meta()["PICO_Estimator"] == "exact"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"recon.method": "rss"}, "not by rss"),
        ({"multiband.factor": 2}, r"\(coil, 2, y, x\)"),
        ({"multiband.factor": 9}, "from 1 to 8"),
    ],
)
def test_what_cannot_separate_them_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        from_arrays(**settings)


@pytest.mark.parametrize("method", ["sense", "grappa"])
@pytest.mark.parametrize("acceleration", [1, 2])
def test_two_slices_of_a_real_head(acceleration, method, shared):
    kspace = loadmat(shared / "joint/two_slices.mat")["kspace"].T
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (2, 3)), norm="ortho"), (2, 3))
    scan = Multiband(images, 2, 0.5 / acceleration, acceleration)
    reply = replay(scan.scan(scan.alone(24) + scan.together()), {"recon.method": method})
    for image, truth in zip(reply.stack(IMAGE), np.linalg.norm(images, axis=0), strict=True):
        assert correlation(image, truth) > 0.97
    assert "shift_uncertain" not in reply.codes


def test_a_real_radial_scan_gives_barts_slices(tmp_path, shared):
    path, out = shared / "joint/multiband_radial.cfl", tmp_path / "out.h5"
    # A view of 256² in place of 384² is quicker, and holds the object at the same resolution.
    trajectory = path.with_name("multiband_radial_trajectory.cfl")
    (np.fromfile(trajectory, np.complex64) * 2 / 3).tofile(tmp_path / "smaller.cfl")
    (tmp_path / "smaller.hdr").write_text(trajectory.with_suffix(".hdr").read_text())
    options = ["--trajectory", str(tmp_path / "smaller.cfl")]
    options += ["--set", "multiband.factor=2", "--set", "noise_map.estimator=none"]
    options += ["--set", "coils.virtual=6", "--set", "recon.tolerance=1e-3"]
    assert main(["recon", str(path), "-o", str(out), *options]) == 0
    theirs = np.fromfile(path.with_name("multiband_radial_bart.cfl"), np.complex64)
    ours = read_file(out).stack(IMAGE)
    first = ours.shape[1] // 2 - 96
    for image, truth in zip(ours, theirs.reshape(2, 192, 192), strict=True):
        assert correlation(image[first : first + 192, first : first + 192], truth) > 0.95
