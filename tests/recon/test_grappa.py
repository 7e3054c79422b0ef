"""GRAPPA against a plain k-space implementation, its own dense matrix, repeats and Gadgetron."""

import numpy as np
import pytest
import torch
from benchmarks.bart import read_cfl

import pico_recon
from pico_recon.base.compute import select
from pico_recon.calibration.grappa_kernel import fitted_kernels
from pico_recon.cli import main
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.skipped_lines import skipped_lines
from pico_recon.recon import grappa_operator
from pico_recon.recon.grappa_operator import GrappaOperator
from pico_recon.simulate.kspace import on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import (
    COILS,
    COVARIANCE,
    assert_matches_repeats,
    cartesian,
    coil_images,
    non_cartesian,
    with_separate_calibration,
)
from support.dense import complex_noise, error, scaled_error
from support.replay import IMAGE, NOISE, G, read_file, replay

GRAPPA = {"recon.method": "grappa"}
FAINT_WHITE_NOISE = 1e-7 * np.eye(COILS)


def pattern(name):
    """(z, y)."""
    z, y = np.indices((9, 12) if "3d" in name else (1, 25))
    z, y = z - len(z) // 2, y - y.shape[1] // 2
    mask = (
        (y + z) % 3 == 1
        if "caipi" in name
        else (y % (2 if "3d" in name else 3) == 0) & (z % 2 == 0)
    )
    if "centre" in name:
        mask |= (np.abs(y) < 3) & (np.abs(z) < 3)
    return mask & (y > -4) if "partial" in name else mask


@pytest.mark.parametrize(
    "name",
    [
        *("2d", "2d centre partial", "2d short centre"),
        *("3d", "3d caipi", "3d caipi centre partial", "3d caipi short centre"),
    ],
)
def test_the_variance_and_the_adjoint_are_those_of_the_dense_matrix(name, monkeypatch):
    mask = pattern(name)
    shape, coils = (*mask.shape, 5), 2
    averages = np.random.default_rng(0).integers(1, 4, (mask.sum(), 1))
    variance = np.repeat(1 / averages, 5, axis=1)
    variance[:, 0] = 0  # an asymmetric echo
    sampling = CartesianSampling(shape, mask[..., None], variance)
    points = np.repeat(mask[..., None], 5, axis=2)
    if "short" in name:
        points[~pattern(name.replace("centre", ""))] &= np.isin(np.arange(5), (1, 2))
        variance = (variance + 0.1)[points[mask]]
        sampling = CartesianSampling(shape, points, variance)
    lines = skipped_lines(sampling)
    block = torch.from_numpy(complex_noise(1, coils, *shape[:2], 8)).cfloat()
    kernels = fitted_kernels(block, 1.0, lines, 0.01, select("cpu"))
    combination = complex_noise(2, coils, *shape)
    operator = GrappaOperator(
        sampling, lines, kernels, torch.from_numpy(combination).cfloat(), select("cpu")
    )

    # Every unit sample at once, through a k-space convolution that shares no code with the above.
    count = coils * variance.size
    acquired = np.zeros((count, coils, *shape), complex)
    acquired[:, :, points] = np.eye(count).reshape(count, coils, -1)
    filled = acquired.copy()
    for kernel in kernels:
        for target in kernel.targets:
            for (z, y), weights in zip(
                target + kernel.offsets, kernel.weights.numpy(), strict=True
            ):
                if 0 <= z < shape[0] and 0 <= y < shape[1]:
                    for step, matrix in enumerate(weights, -(len(weights) // 2)):
                        line = np.roll(acquired[:, :, z, y], -step, axis=-1)
                        filled[:, :, target[0], target[1]] += matrix.T @ line
    filled[:, :, points] = acquired[:, :, points]
    space = (2, 3, 4)
    images = np.fft.ifftn(np.fft.ifftshift(filled, space), axes=space, norm="ortho")
    dense = (np.fft.fftshift(images, space) * combination).sum(1).reshape(count, -1)

    assert kernels and not lines.holes
    data, probe = complex_noise(3, coils, variance.size), complex_noise(4, *shape)
    image = operator.image(torch.from_numpy(data).cfloat()).numpy()
    assert error(image.ravel(), data.ravel() @ dense) < 1e-5
    back = operator.adjoint(torch.from_numpy(probe).cfloat()).numpy()
    assert error(back.ravel(), dense.conj() @ probe.ravel()) < 1e-5
    truth = np.tile(variance.ravel(), coils) @ np.abs(dense) ** 2
    assert error(operator.variance().numpy().ravel(), truth) < 1e-5
    monkeypatch.setattr(grappa_operator, "_VOXELS_FOR_A_ROW", 0)  # as in a large volume
    assert error(operator.variance().numpy().ravel(), truth) < 1e-5

    # A unit point, seen by the coil maps that the combination implies.
    maps = combination.conj() / np.sum(np.abs(combination) ** 2, axis=0)
    voxels = np.eye(np.prod(shape)).reshape(-1, 1, *shape)
    seen = np.fft.fftn(np.fft.ifftshift(voxels * maps, space), axes=space, norm="ortho")
    samples = np.fft.fftshift(seen, space)[:, :, points] * (variance.ravel() > 0)
    heights = np.abs(np.sum(samples.reshape(len(voxels), -1) * dense.T, axis=1))
    assert error(operator.point_heights().numpy().ravel(), heights) < 1e-5


@pytest.mark.parametrize(("name", "samples"), [("2d", 9), ("3d caipi", 6), ("2d", 1)])
def test_the_kernel_is_the_least_squares_fit_to_all_windows(name, samples):
    mask, coils = pattern(name), 2
    lines = skipped_lines(CartesianSampling((*mask.shape, 40), mask[..., None]))
    block = complex_noise(1, coils, *mask.shape, samples)
    for kernel in fitted_kernels(torch.from_numpy(block).cfloat(), 1.0, lines, 0.01, select("cpu")):
        width, rows, wanted = kernel.weights.shape[1], [], []
        for z, y, x in np.ndindex(*mask.shape, samples - width + 1):
            sources = np.add(kernel.offsets, (z, y))
            if ((sources >= 0) & (sources < mask.shape)).all():
                rows.append(np.ravel([block[:, k, j, x : x + width].T for k, j in sources]))
                wanted.append(block[:, z, y, x + width // 2])
        gram = np.conj(rows).T @ rows
        gram += 0.01 * gram.diagonal().mean() * np.eye(len(gram))
        weights = np.linalg.solve(gram, np.conj(rows).T @ wanted)
        assert error(kernel.weights.numpy().ravel(), weights.ravel()) < 1e-4


@pytest.mark.parametrize(
    ("shape", "acceleration", "shift"),
    [((41, 36), (1, 3), 0), ((24, 24, 20), (2, 2), 0), ((20, 24, 20), (1, 3), 1)],
)
def test_it_unfolds_lattices_and_caipi_shifts(shape, acceleration, shift):
    images = coil_images(shape, 10)
    z, y = np.indices((1, *shape)[-3:-1])
    mask = (z % acceleration[0] == 0) & ((y + shift * z) % acceleration[1] == 0)
    scan = cartesian_scan(on_grid(images), mask, 20, shape, acceleration)
    reply = replay(scan.with_noise(1e-7 * np.eye(10)), GRAPPA)
    assert not reply.warnings and reply.meta()["PICO_Estimator"] == "exact"
    assert scaled_error(reply[IMAGE], np.linalg.norm(images, axis=0)) < 0.05


@pytest.mark.parametrize("keep_calibration", [False, True])
def test_the_maps_match_repeats_with_partial_fourier_and_uneven_averages(keep_calibration):
    scan = cartesian((42, 40), (1, 3), 14)
    lines = [a for a in scan.acquisitions if a.idx.kspace_encode_step_1 > 8]
    again = [copy_of(a, average=1) for a in lines[2:6]]
    scan = RawScan(scan.header, [*lines[:-1], *again, lines[-1]])
    scan.header.encoding[0].encodingLimits.kspace_encoding_step_1.minimum = 9
    settings = {**GRAPPA, "recon.use_calibration_lines": keep_calibration}
    reply = replay(scan.repeated(24).with_noise(COVARIANCE / 25), settings)
    assert_matches_repeats(reply, uneven=True)


def test_a_separate_scan_with_a_wider_view_serves_every_repetition():
    shape = (40, 36)
    images = coil_images(shape)
    scan = with_separate_calibration(cartesian(shape, calibration=0).repeated(2), images, (52, 36))
    reply = replay(scan.with_noise(FAINT_WHITE_NOISE), GRAPPA)
    assert scaled_error(reply[IMAGE], np.linalg.norm(images, axis=0)) < 0.04
    np.testing.assert_array_equal(*reply.stack(NOISE))


def test_interleaved_frames_calibrate_each_other():
    shape = (40, 36)
    full = cartesian(shape, (1, 1), 0)
    lines = [copy_of(a, repetition=a.idx.kspace_encode_step_1 % 2) for a in full.acquisitions]
    scan = RawScan(cartesian(shape).repeated(2).header, lines[::2] + lines[1::2])
    frames = replay(scan.with_noise(FAINT_WHITE_NOISE), GRAPPA).stack(IMAGE)
    truth = np.linalg.norm(coil_images(shape), axis=0)
    assert len(frames) == 2 and max(scaled_error(frame, truth) for frame in frames) < 0.06


@pytest.mark.parametrize("estimator", ["pico", "pmr", "coloured"])
def test_the_sampling_estimators_agree_with_the_closed_form(estimator):
    scan = cartesian((24, 16), (1, 3), 14).with_noise(COVARIANCE)
    sampled = replay(scan, {**GRAPPA, "noise_map": {"estimator": estimator, "samples": 200}})
    assert error(sampled[NOISE], replay(scan, GRAPPA)[NOISE]) < 0.05


def test_given_coil_maps_combine_the_coils_and_set_the_unit():
    shape = (40, 36)
    reply = replay(cartesian(shape).with_noise(FAINT_WHITE_NOISE), GRAPPA, loop_coils(COILS, shape))
    assert error(reply[IMAGE], np.abs(phantom(shape))) < 0.03


def test_a_reference_that_does_not_fit_the_scan_gets_a_warning():
    shape = (40, 36)
    swapped = coil_images(shape)[[3, 1, 2, 0, 4, 5]]
    scan = with_separate_calibration(cartesian(shape, calibration=0), swapped, shape)
    assert replay(scan.with_noise(COVARIANCE), GRAPPA).codes == ["signal_unexplained"]


def test_calibration_lines_in_the_image_do_not_change_the_kernel():
    z, y = np.indices((26, 40))
    lattice = (z % 2 == 1) & (y % 2 == 0)
    with_centre = lattice | ((z > 0) & (z < 25) & (np.abs(y - 19.5) < 12))
    plain, kept = (
        skipped_lines(CartesianSampling((26, 40, 8), mask[..., None])).target_groups(8)
        for mask in (lattice, with_centre)
    )
    assert {o.tobytes() for _, o in plain} == {o.tobytes() for _, o in kept} and len(kept) == 3


def test_full_sampling_has_a_g_of_one():
    reply = replay(cartesian(acceleration=(1, 1)).with_noise(COVARIANCE), GRAPPA)
    np.testing.assert_allclose(reply[G], 1, rtol=1e-4)


def test_too_few_coils_for_the_acceleration_get_a_warning():
    scan = cartesian_scan(on_grid(coil_images((48, 32), 2)), None, 24, acceleration=(1, 4))
    assert "signal_unexplained" in replay(scan.with_noise(1e-5 * np.eye(2)), GRAPPA).codes


@pytest.mark.parametrize("fault", ["random", "radial", "one coil", "no calibration"])
def test_what_it_cannot_unfold_is_refused_by_name(fault):
    shape = (40, 36)
    kspace = on_grid(coil_images(shape, 1 if fault == "one coil" else COILS))
    mask = np.random.default_rng(0).random(40) < 0.4 if fault == "random" else None
    scan = cartesian_scan(kspace, mask, 0 if fault == "no calibration" else 12, shape, (1, 2))
    if fault == "radial":
        scan = non_cartesian(radial(30, 72), shape)
    (message,) = replay(scan.with_noise(1e-5 * np.eye(len(kspace))), GRAPPA).errors
    assert (fault if fault in ("one coil", "no calibration") else "recon.method=sense") in message


def test_it_unfolds_a_head_that_is_wider_than_the_view(shared):
    kspace = read_cfl(shared / "scans/brain_full.cfl")
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2))), (1, 2))
    folded = np.zeros((8, 126, 230), complex)
    np.add.at(folded, (slice(None), (np.arange(180) - 90 + 63) % 126), images)
    y = np.arange(126)[:, None] - 63
    acquired = on_grid(folded) * ((y % 2 == 0) | (np.abs(y + 0.5) < 12))
    white = np.mean(np.abs(acquired[:, ::2, :8]) ** 2)  # so that the truth weighs the coils alike
    sense, grappa = (
        pico_recon.reconstruct(
            acquired, mask=y % 2 == 0, noise_covariance=white, settings={"recon.method": method}
        )
        for method in ("sense", "grappa")
    )
    truth = np.linalg.norm(folded, axis=0)
    assert scaled_error(grappa.image, truth) < 0.7 * scaled_error(sense.image, truth)
    assert any("recon.method=grappa" in text for text in sense.warnings)
    assert "signal_unexplained" not in grappa.warning_codes


def test_it_agrees_with_gadgetrons_grappa(shared, tmp_path):
    source, output = shared / "scans/skyra_r3.h5", tmp_path / "out.h5"
    assert main(["recon", str(source), "-o", str(output), "--set=recon.method=grappa"]) == 0
    ours, theirs = read_file(output), read_file(shared / "scans/skyra_r3_gadgetron_grappa.h5", None)
    assert np.corrcoef(ours[IMAGE].ravel(), theirs[IMAGE].ravel())[0, 1] > 0.99
    inside = theirs[IMAGE] > 0.2 * theirs[IMAGE].max()
    g, their_g = ours[G][inside], theirs[G][inside] / 100
    assert abs(np.median(g) / np.median(their_g) - 1) < 0.1
    assert np.corrcoef(g, their_g)[0, 1] > 0.8


def test_a_slice_that_moves_late_in_a_series_is_placed_against_its_calibration_anew():
    shape = (40, 36)
    series = cartesian(shape, calibration=0).repeated(4)
    scan = with_separate_calibration(series, coil_images(shape), shape)
    for readout in scan.imaging:
        readout.position[2] += 100 * (readout.idx.repetition == 3)
    reply = replay(scan.with_noise(FAINT_WHITE_NOISE), GRAPPA)
    assert ["100 mm from" in str(reply.meta(frame=n)) for n in range(4)] == [0, 0, 0, 1]
