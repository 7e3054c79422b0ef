"""The response map against the images of point sources."""

import json
import re

import numpy as np
import pytest

from pico_recon import InputError, reconstruct
from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid, radial, spiral
from pico_recon.simulate.objects import field_map, loop_coils, phantom
from support.cases import COVARIANCE, cartesian, non_cartesian
from support.dense import DenseSense, complex_noise
from support.replay import IMAGE, replay

SHAPE = (24, 20)
MAPS = loop_coils(6, SHAPE)
Y = np.arange(SHAPE[0])[:, None]
WANTED = {"output.response": True}
RESPONSE = 4000
VOXELS = [(5, 6), (12, 10), (17, 7), (9, 15), (19, 12)]


def point(voxel):
    image = np.zeros(SHAPE, complex)
    image[voxel] = 1
    return image


@pytest.mark.parametrize(
    ("mask", "lambda_"),
    [
        (Y % 2 == 0, 0),
        (Y % 3 == 0, 0.02),
        ((Y % 2 == 0) & (Y >= 6), 0.02),
        ((np.random.default_rng(0).random(SHAPE) < 0.5) & (Y >= 6), 0.02),
    ],
    ids=["classical", "regularised", "partial Fourier", "random with partial Fourier"],
)
def test_cartesian_sense(mask, lambda_, monkeypatch):
    monkeypatch.setattr("pico_recon.recon.sense._LARGEST_BLOCK", 100)  # so the last one is probed

    def result(image, mask, settings):
        data = on_grid(image * MAPS) + 1e-9  # no sample is 0 by chance
        return reconstruct(data, MAPS, mask=mask, noise_covariance=1, settings=settings)

    settings = {"recon.lambda": lambda_, "noise_map.estimator": "none"}
    rough = {"recon.lambda": lambda_, "noise_map.target_error": 0.02}
    response = result(phantom(SHAPE), mask, {**WANTED, **rough}).response
    covered = 1 if mask[:6].any() else 18 / 24
    for voxel in VOXELS:
        height = np.abs(result(point(voxel), mask, settings).image[voxel])
        assert response[voxel] == pytest.approx(
            height / covered, rel=0.03 if mask.shape[1] > 1 else 1e-3
        )
    assert (np.abs(response - 1).max() < 1e-3) == (lambda_ == 0)


@pytest.mark.parametrize("k", [spiral(24, 12, 80)[::3], radial(13, 48)], ids=["spiral", "radial"])
def test_a_trajectory_against_the_dense_resolution_matrix(k):
    weights = 0.02 + np.linalg.norm(k, axis=-1)
    maps = MAPS / np.linalg.norm(MAPS, axis=0)
    dense = DenseSense(maps, k.reshape(-1, 2), 0.05, weights)
    heights = np.diag(dense.inverse @ dense._gram(dense.weights)).real.reshape(SHAPE)
    disc = np.pi * np.linalg.norm(k, axis=-1).max() ** 2
    data = complex_noise(0, 6, *k.shape[:2])
    settings = {**WANTED, "recon.lambda": 0.05}
    result = reconstruct(
        data, maps, trajectory=k, weights=weights, noise_covariance=1, settings=settings
    )
    assert np.abs(result.response * disc / heights - 1).max() < 0.03
    assert np.ptp(heights) > 0.1 * heights.mean()


def test_epi_with_a_field_map():
    field, times = field_map(SHAPE, 400), (Y - 12) * 5e-4

    def result(image, settings):
        lines = [
            on_grid(image * MAPS * np.exp(-2j * np.pi * field * t))[:, y]
            for y, (t,) in enumerate(times)
        ]
        given = {"field_map": field, "sample_times": times, "mask": Y % 2 == 0}
        return reconstruct(np.stack(lines, 1), MAPS, noise_covariance=1, settings=settings, **given)

    response = result(phantom(SHAPE), WANTED).response
    heights = [np.abs(result(point(voxel), {}).image[voxel]) for voxel in VOXELS]
    np.testing.assert_allclose([response[voxel] for voxel in VOXELS], heights, rtol=0.01)
    assert min(heights) < 0.9


@pytest.mark.parametrize("given_maps", [False, True])
def test_grappa_with_its_kernel_held_fixed(given_maps):
    """The point is added to the imaging lines alone, and so does not change the calibration."""
    shape, settings = (42, 36), {**WANTED, "recon.method": "grappa", "recon.lambda": 0.3}
    maps = loop_coils(6, shape)

    def frames(acceleration, voxel):
        scan = cartesian(shape, (1, acceleration), 18).repeated(2)
        source = np.zeros(shape)
        source[voxel] = 1
        kspace = on_grid(source * maps)
        second = [a for a in scan.acquisitions if a.idx.repetition]
        scan.acquisitions = scan.acquisitions[: len(second)]
        for a in second:
            if (a.idx.kspace_encode_step_1 - 21) % acceleration == 0:
                a.data[:] = kspace[:, a.idx.kspace_encode_step_1]
                a.flags &= ~(3 << 19)  # the two flags of calibration
                scan.acquisitions.append(a)
        noise = scan.with_noise(1e-10 * np.eye(6), noise_readouts=8)
        return replay(noise, {**settings, "input.check_noise": False}, maps if given_maps else None)

    for voxel in [(12, 14), (21, 18), (30, 22)]:
        reply, full = frames(3, voxel), frames(1, voxel)
        height = reply.stack(IMAGE)[1][voxel] / full.stack(IMAGE)[1][voxel]
        assert reply.stack(RESPONSE)[1][voxel] == pytest.approx(height, rel=0.03) and height < 0.95


def test_a_low_response_is_said_without_being_asked_for():
    def codes(step):
        scan = non_cartesian(spiral(32, 6, 300)[::step], (32, 32)).with_noise(COVARIANCE)
        reply = replay(scan, {"noise_map.samples": 2}, loop_coils(6, (32, 32)))
        assert not reply.series(RESPONSE)
        return reply.codes

    assert codes(1) == [] and codes(3) == ["response_low"]


@pytest.mark.parametrize("lambda_", [0.1, 0.001], ids=["known from the norm", "probed"])
def test_the_warning_gives_the_mean_response_also_for_uneven_coil_maps(lambda_):
    shape, k = (36, 32), radial(5, 64)
    maps = loop_coils(4, shape) * np.linspace(0.3, 1, shape[1])
    weights = 0.02 + np.linalg.norm(k, axis=-1)
    dense = DenseSense(maps, k.reshape(-1, 2), lambda_, weights)
    heights = np.einsum("kl,lk->k", dense.inverse, dense._gram(dense.weights)).real
    disc = np.pi * np.linalg.norm(k, axis=-1).max() ** 2
    settings = {"recon.lambda": lambda_, "noise_map.samples": 2}
    data = complex_noise(0, 4, *k.shape[:2])
    result = reconstruct(
        data, maps, trajectory=k, weights=weights, noise_covariance=1, settings=settings
    )
    (said,) = re.findall(r"keeps only (\d+)%", " ".join(result.warnings))
    assert int(said) / 100 == pytest.approx(heights.mean() / disc, abs=0.03)


def test_a_strongly_regularised_kernel_says_so_too():
    scan = cartesian((48, 32), (1, 4), 24).with_noise(COVARIANCE)
    for lambda_, is_low in ((None, False), (1, True)):
        reply = replay(scan, {"recon.method": "grappa", "recon.lambda": lambda_})
        assert ("response_low" in reply.codes) == is_low


def test_nifti_keeps_the_responses_error_apart_and_leaves_no_stale_map(tmp_path):
    raw = non_cartesian(radial(13, 48), SHAPE).with_noise(COVARIANCE).write(tmp_path / "raw.h5")
    command = ["recon", str(raw), "-o", str(tmp_path / "out.nii"), "--overwrite"]

    def frame(*options):
        assert main([*command, "--set=noise_map.samples=4", *options]) == 0
        return json.loads((tmp_path / "out.json").read_text())["frames"][0]

    wanted = frame("--set=output.response=true")
    assert (tmp_path / "out_response.nii").exists()
    name = "PICO_EstimatedError"
    assert frame()[name] == wanted[name] != wanted["response"][name]
    assert not (tmp_path / "out_response.nii").exists()


def test_what_has_no_response_says_so():
    scan = cartesian(SHAPE, calibration=12).with_noise(COVARIANCE)
    reply = replay(scan, {**WANTED, "recon.method": "tv", "noise_map.samples": 2})
    assert len(reply.images) == 4 and "no_response" in reply.codes
    with pytest.raises(InputError, match="cannot be none"):
        replay(scan, {**WANTED, "noise_map.estimator": "none"})
    assert replay(scan, WANTED).meta(RESPONSE)["GADGETRON_DataRole"] == "RESPONSE_MAP"
