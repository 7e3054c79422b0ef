"""Frames in a subspace. The random scans hold files with given coil maps against a dense solve."""

import nibabel
import numpy as np
import pytest

from pico_recon import InputError, fit, read, reconstruct
from pico_recon.pipeline.inputs import load_basis
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import COILS, COVARIANCE
from support.dense import complex_noise, error, scaled_error
from support.fake_cuda import fake_cuda
from support.peers import as_fire_sends, serving
from support.replay import assert_same_maps, read_file, replay

SHAPE, FRAMES = (24, 20), 6
MAPS = loop_coils(COILS, SHAPE)
DECAYS = np.exp(-np.outer(np.arange(FRAMES), [0.05, 0.3 - 0.2j]))
BASIS = np.linalg.qr(DECAYS)[0]
LEFT = np.arange(SHAPE[1]) < 10
IMAGES = phantom(SHAPE) * np.where(LEFT, DECAYS[:, :1, None], DECAYS[:, 1:, None])
LINES = np.arange(SHAPE[0])
MASK = (np.arange(FRAMES)[:, None] % 3 == LINES % 3)[..., None]  # no frame has a centre
CLEAN = np.stack([on_grid(MAPS * image) for image in IMAGES])
SPOKES = radial(8 * FRAMES, 48, golden=True).reshape(FRAMES, 8, 48, 2)
IMAGE_ALONE = {"noise_map.estimator": "none"}


def noisy(clean, seed):
    white = complex_noise(seed, *clean.shape)
    return clean + np.einsum("cd,fd...->fc...", np.linalg.cholesky(COVARIANCE), white)


def solved(seed=0, maps=MAPS, basis=BASIS, **options):
    kspace = noisy(CLEAN, seed) * MASK[:, None]
    return reconstruct(kspace, maps, mask=MASK, basis=basis, noise_covariance=COVARIANCE, **options)


def raw_scan(frames=range(FRAMES)):
    scans = [cartesian_scan(kspace, mask[:, 0]) for kspace, mask in zip(CLEAN, MASK, strict=True)]
    readouts = [copy_of(a, contrast=n) for n in frames for a in scans[n].acquisitions]
    return RawScan(cartesian_scan(CLEAN[0]).repeated(FRAMES, "contrast").header, readouts)


def test_the_covariance_is_that_of_repeats():
    reply = replay(
        raw_scan().repeated(24).with_noise(COVARIANCE), {"output.complex": True}, MAPS, basis=BASIS
    )
    frames = reply.stack(1).reshape(24, FRAMES, *SHAPE)
    changes = np.einsum("fp,rf...->rp...", BASIS.conj(), frames - frames.mean(0))
    measured = np.einsum("rpyx,rqyx->pq", changes, changes.conj()) / 23
    result = solved()
    assert result.estimator == "exact"
    assert error(result.covariance.sum((2, 3)), measured) < 0.03
    spread = frames.std(0, ddof=1) / np.sqrt(2)
    ratios = np.sqrt(np.mean((spread / reply.stack(3000)[:FRAMES]) ** 2, axis=(1, 2)))
    assert np.abs(ratios - 1).max() < 0.03


@pytest.mark.parametrize("estimator", ["coloured", "pico", "pmr"])
def test_each_estimator_is_within_its_error_and_its_maps_follow_from_its_covariance(estimator):
    exact = solved()
    found = solved(settings={"noise_map.estimator": estimator, "noise_map.samples": 24})
    for ours, truth in zip(found.noise, exact.noise, strict=True):
        assert error(ours, truth) < 1e-3 + 1.2 * found.estimated_error < 0.2
    assert error(found.covariance, exact.covariance) < 2e-3 + 4 * found.estimated_error
    variance = np.einsum("fp,pq...,fq->f...", found.basis, found.covariance, found.basis.conj())
    assert error(np.sqrt(variance.real / 2), found.noise) < 1e-5


def test_the_map_of_tv_is_the_spread_of_magnitudes_and_its_covariance_that_of_coefficients():
    settings = {"recon.method": "tv", "recon.tolerance": 3e-5, "input.check_noise": False}
    result = solved(settings=settings | {"noise_map.samples": 48})
    repeats = np.stack([solved(n, settings=settings | IMAGE_ALONE).image for n in range(1, 17)])
    spread = np.abs(repeats).std(0, ddof=1)
    bright = np.abs(result.image) > 10 * spread
    level = np.linalg.norm(result.noise[bright]) / np.linalg.norm(spread[bright])
    assert level == pytest.approx(1, abs=0.05)  # the circular map is 10% higher
    changes = np.einsum("fp,rf...->rp...", BASIS.conj(), repeats - repeats.mean(0))
    measured = np.einsum("rpyx,rqyx->pq", changes, changes.conj()) / 15
    assert error(result.covariance.sum((2, 3)), measured) < 0.1


@pytest.mark.parametrize("model", ["decay", "phase"])
def test_error_bars_in_a_subspace_are_those_of_repeats(model):
    settings = {"fit.model": model, "fit.times": "10,20,30,40,50,60", "input.check_noise": False}
    scan = raw_scan().repeated(24).with_noise(COVARIANCE)
    reply = replay(scan, settings, MAPS, basis=BASIS)
    values, bars = reply.stack(6000), reply.stack(7000)
    bright = (reply[300] > 20) & bars.all(0)
    assert not reply.errors and bright.sum() > 100
    measured = values.var(0, ddof=1)[bright] / bars.mean(0)[bright] ** 2
    assert np.sqrt(measured.mean()) == pytest.approx(1, abs=0.05)
    in_python = fit(solved(settings=settings))[1]
    assert np.median(in_python[bright] / bars[0][bright]) == pytest.approx(1, abs=0.05)


def test_coefficients_are_not_fitted():
    settings = {"fit.model": "decay", "fit.times": "10,20", "output.coefficients": True}
    with pytest.raises(InputError, match="a fit takes the frames"):
        fit(solved(settings=settings))
    with pytest.raises(InputError, match="a fit takes the frames"):
        replay(raw_scan(), settings, MAPS, basis=BASIS)


def test_coefficients_take_the_place_of_the_frames():
    frames, own = solved(), solved(settings={"output.coefficients": True})
    assert error(np.tensordot(BASIS, own.image, 1), frames.image) < 1e-5
    assert error(own.noise[1], np.sqrt(frames.covariance[1, 1].real / 2)) < 1e-5


def test_g_of_full_frames_is_the_gain_of_the_subspace():
    result = reconstruct(noisy(CLEAN, 0), MAPS, basis=BASIS, noise_covariance=COVARIANCE)
    gain = np.linalg.norm(BASIS, axis=1)[:, None, None]
    assert error(result.g, np.broadcast_to(gain, result.g.shape)) < 1e-4


def test_spokes_give_the_frames_with_coil_maps_of_their_own():
    data = noisy(np.stack([along(k, MAPS * x) for k, x in zip(SPOKES, IMAGES, strict=True)]), 0)
    options = {"trajectory": SPOKES, "shape": SHAPE, "noise_covariance": COVARIANCE}
    result = reconstruct(data, basis=BASIS, settings=IMAGE_ALONE, **options)
    shading = np.linalg.norm(
        np.tensordot(np.linalg.inv(np.linalg.cholesky(COVARIANCE)), MAPS, 1), axis=0
    )
    assert scaled_error(result.image, np.abs(IMAGES) * shading) < 0.25
    assert result.covariance is None


def test_a_file_gives_the_frames_of_the_command_and_saves_them_all(tmp_path):
    scan = raw_scan().with_noise(COVARIANCE)
    (frame,) = read(scan.write(tmp_path / "raw.h5"), basis=BASIS)
    assert frame.kspace.shape == CLEAN.shape
    result = reconstruct(frame)
    assert result.object.shape == result.g.shape == IMAGES.shape
    assert result.coil_maps.shape == MAPS.shape
    assert result._repr_png_()
    result.save(tmp_path / "out.h5")
    result.save(tmp_path / "dicom", format="dicom")
    result.save(tmp_path / "out.nii")
    assert (
        sum(nibabel.load(one).get_fdata().size for one in tmp_path.glob("*.nii")) == 4 * IMAGES.size
    )
    saved, reply = read_file(tmp_path / "out.h5"), replay(scan, basis=load_basis(BASIS))
    assert [image.contrast for image in saved.series(3000)] == list(range(FRAMES))
    assert error(saved.stack(3000), reply.stack(3000)) < 1e-5


def test_a_server_takes_the_basis_from_its_operator(tmp_path):
    np.save(tmp_path / "basis.npy", BASIS)
    scan = raw_scan().with_noise(COVARIANCE)
    with serving("--standalone", "--basis", str(tmp_path / "basis.npy")) as server:
        reply = server.ask(as_fire_sends(scan, **{"output.format": "float"}))
    assert not reply.errors
    assert error(reply.stack(3000), replay(scan, basis=BASIS).stack(3000)) < 1e-4


@pytest.mark.parametrize("estimator", ["auto", "coloured"])
def test_the_gpu_gives_what_the_cpu_gives(estimator):
    scan = raw_scan().with_noise(COVARIANCE)
    settings = {"noise_map.estimator": estimator, "noise_map.samples": 2}
    with fake_cuda():
        reply = replay(scan, settings, basis=BASIS)
    assert reply.meta()["PICO_Device"] == "cuda:0"
    assert_same_maps(reply, replay(scan, settings | {"device": "cpu"}, basis=BASIS))


def test_a_region_of_one_voxel_has_the_noise_of_the_map():
    labels = np.zeros(SHAPE, int)
    labels[12, 8] = 1
    result = solved(regions=labels)
    assert result.regions[1].noise == pytest.approx(result.noise[0, 12, 8], rel=1e-3)


def test_a_missing_frame_is_warned_of_and_costs_no_other():
    reply = replay(raw_scan([0, 1, 2, 4, 5]).with_noise(COVARIANCE), {}, MAPS, basis=BASIS)
    assert [image.contrast for image in reply.series(3000)] == [0, 1, 2, 4, 5]
    assert "1 of the basis's 6 frames are missing" in reply.warnings


def test_a_basis_is_read_from_barts_files(tmp_path):
    BASIS.T.astype(np.complex64).tofile(tmp_path / "basis.cfl")
    (tmp_path / "basis.hdr").write_text("# Dimensions\n1 1 1 1 1 6 2\n")
    assert error(load_basis(tmp_path / "basis.cfl"), BASIS) < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "grappa"}, "a basis works with"),
        ({"method": lambda kspace, encoding: encoding.adjoint(kspace)}, "a basis works with"),
        ({"maps": None, "settings": {"coils.sets": 2}}, "one set"),
        ({"field_map": np.zeros(SHAPE), "sample_times": 0}, "off-resonance"),
        ({"basis": BASIS.T}, "more components than frames"),
        ({"basis": BASIS[:5]}, "has 5 frames"),
        ({"basis": np.ones((FRAMES, 2))}, "dependent"),
        ({"basis": BASIS * np.nan}, "NaN"),
    ],
)
def test_what_cannot_take_a_basis_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        solved(**options)


def test_a_basis_that_fits_no_counter_is_refused():
    with pytest.raises(InputError, match="this scan has contrast 6"):
        replay(raw_scan(), {}, MAPS, basis=BASIS[:5])
