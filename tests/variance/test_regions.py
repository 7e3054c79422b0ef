"""The noise of regions, and the image in units of its noise, against true repeats."""

import json

import nibabel
import numpy as np
import pytest

from pico_recon import InputError, reconstruct
from pico_recon.cli import main
from pico_recon.formats.labels import Labels
from pico_recon.simulate.kspace import along, on_grid, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import cartesian_scan
from support.cases import COVARIANCE, cartesian, with_separate_calibration
from support.dense import DenseSense, complex_noise, fourier_matrix, grid_points
from support.replay import IMAGE, SNR, read_file, replay

SHAPE = (24, 20)
MAPS = loop_coils(6, SHAPE)
LABELS = np.zeros(SHAPE, np.uint8)
LABELS[6:10, 7:13], LABELS[10:13, 7:13], LABELS[17:20, 8:12] = 1, 2, 7
SIGMA = 0.002


@pytest.mark.parametrize("kind", ["cartesian", "spiral"])
def test_noise_and_cnr_equal_the_spread_of_dense_repeats(kind):
    images = phantom(SHAPE) * MAPS
    if kind == "spiral":
        k = spiral(24, 6, 150)[::2]
        weights = 0.02 + np.linalg.norm(k, axis=-1)
        data, options = along(k, images), {"trajectory": k, "weights": weights}
        dense, samples = DenseSense(MAPS, k.reshape(-1, 2), 0.03, weights), data.reshape(6, -1)
    else:
        mask = np.broadcast_to(np.arange(24)[:, None] % 3 == 0, SHAPE)
        data, options = on_grid(images), {"mask": mask}
        dense, samples = DenseSense(MAPS, grid_points(mask), 0.03), data[:, mask]
    settings = {"recon.lambda": 0.03, "noise_map.samples": 2}
    result = reconstruct(
        data, MAPS, noise_covariance=SIGMA**2, regions=LABELS, settings=settings, **options
    )

    noisy = (samples + SIGMA * complex_noise(0, 1500, *samples.shape)) * dense.weights
    adjoints = ((noisy @ fourier_matrix(dense.k, SHAPE).conj()) * dense.maps.conj()).sum(1)
    repeats = np.abs(adjoints @ dense.inverse.T).reshape(-1, *SHAPE)
    means = {label: repeats[:, label == LABELS].mean(1) for label in (1, 2, 7)}
    assert list(result.regions) == list(means)
    for label, values in means.items():
        region = result.regions[label]
        assert region.mean == pytest.approx(values.mean(), rel=0.005)
        assert region.noise == pytest.approx(values.std(), rel=0.05)
        assert region.snr == pytest.approx(values.mean() / values.std(), rel=0.05)
        if kind == "spiral":  # dividing by √N would fail
            by_voxels = repeats[:, label == LABELS].std(0).mean() / np.sqrt(region.voxels)
            assert abs(by_voxels / values.std() - 1) > 0.08
    difference = means[1] - means[2]
    assert result.cnr[2, 1] == pytest.approx(abs(difference.mean()) / difference.std(), rel=0.05)


@pytest.mark.parametrize("method", ["grappa", "rss", "tv", "wavelet"])
def test_the_other_methods_match_repeats(method):
    """Many small regions stand for many repeats. Partial Fourier correlates their voxels."""
    y, x = np.indices(SHAPE)
    labels = (1 + y // 3 * 7 + x // 3) * (np.abs(phantom(SHAPE)) > 0.5)
    images, used = phantom(SHAPE) * MAPS, (y[:, 0] >= 6) & ((y[:, 0] % 2 == 0) | (method == "rss"))
    scan = cartesian_scan(on_grid(images), used)
    scan.header.encoding[0].encodingLimits.kspace_encoding_step_1.minimum = 6

    def frames(count, noise_map, labels=None):
        repeated = with_separate_calibration(scan.repeated(count), images, SHAPE)
        noisy = repeated.with_noise(SIGMA**2 * np.eye(6))
        settings = {"recon.method": method, "recon.tolerance": 1e-4, "noise_map": noise_map}
        return replay(noisy, settings, MAPS, labels=labels)

    one = frames(1, {"samples": 2}, Labels(labels))
    regions = json.loads(one.meta(SNR)["PICO_Regions"])["regions"]
    repeats = frames(30, {"estimator": "none"}).stack(IMAGE)
    ratios = [
        repeats[:, labels == r["label"]].mean(1).var(ddof=1) / r["noise"] ** 2 for r in regions
    ]
    assert np.sqrt(np.mean(ratios)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (LABELS.T, r"the image has \(24, 20\)"),
        (LABELS * 1.0, "must be integers"),
        (LABELS * 0, "at least one"),
        (LABELS.astype(int) - 1, "0 outside"),
        (np.arange(480).reshape(SHAPE), "limit of 128"),
    ],
)
def test_bad_labels_name_their_cause(labels, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(on_grid(MAPS), MAPS, noise_covariance=1, regions=labels)


def test_the_command_takes_labels_by_index_or_by_place(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = cartesian(SHAPE, calibration=12).repeated(2, "slice")
    for readout in scan.acquisitions:
        readout.position[2] = -2 * readout.idx.slice  # so NIfTI holds the slices in reverse
    scan.with_noise(COVARIANCE).write(tmp_path / "raw.h5")
    labels = np.stack([LABELS, LABELS[::-1] == 7])
    np.save("labels.npy", labels)
    np.save("wrong.npy", LABELS.T)
    assert main(["recon", "raw.h5", "-o", "out.nii"]) == 0
    drawn = nibabel.Nifti1Image(labels[::-1].T.astype(np.float32), nibabel.load("out.nii").affine)
    nibabel.save(nibabel.as_closest_canonical(drawn), "placed.nii.gz")
    nibabel.save(nibabel.Nifti1Image(labels.T, np.eye(4)), "plain.nii")
    nibabel.save(
        nibabel.Nifti1Image(labels.T[1:], 3 * np.eye(4) - np.diag([0, 0, 0, 2])), "other.nii"
    )

    def figures(name, status=0):
        assert main(["recon", "raw.h5", "-o", "out.h5", "--overwrite", "--regions", name]) == status
        return [json.loads(read_file("out.h5").meta(SNR, n)["PICO_Regions"]) for n in (0, 1)]

    expected = figures("labels.npy")
    assert "regions 1 and 7: CNR" in capsys.readouterr().out
    assert [[row["voxels"] for row in frame["regions"]] for frame in expected] == [
        [24, 18, 12],
        [12],
    ]
    assert figures("placed.nii.gz") == figures("plain.nii") == expected
    np.save("first.npy", LABELS)
    assert main(["recon", "raw.h5", "-o", "first.h5", "--regions", "first.npy"]) == 0
    assert len(read_file("first.h5").images) == 8 and read_file("first.h5").codes == ["no_regions"]
    for name, cause in (
        ("wrong.npy", "this scan needs (2, 24, 20)"),
        ("other.nii", "do not lie on"),
    ):
        figures(name, 2)
        assert cause in capsys.readouterr().err


def test_a_region_in_the_air_gets_a_warning():
    labels = LABELS.copy()
    labels[:2, :2] = 9
    data = on_grid(phantom(SHAPE) * MAPS) + SIGMA * complex_noise(0, *MAPS.shape)
    for maps in (MAPS, MAPS * (labels != 9)):
        result = reconstruct(data, maps, noise_covariance=SIGMA**2, regions=labels)
        assert result.warning_codes == ("region_faint",) and "region 9:" in result.warnings[0]
    assert result.cnr[1, 9] == 0 < result.cnr[1, 2]


def test_slices_in_one_place_cannot_take_labels_by_place():
    affine = np.diag([-2.0, -2, 2, 1])
    affine[:2, 3] = 20, 24
    scan = cartesian(SHAPE, calibration=12).repeated(2, "slice").with_noise(COVARIANCE)
    reply = replay(scan, labels=Labels(np.stack([LABELS, LABELS]).astype(int), affine))
    assert "all have one position" in reply.warnings and "PICO_Regions" not in reply.meta(SNR, 1)


def test_the_image_in_noise_units_has_a_standard_deviation_of_one_in_each_part():
    scan = cartesian((30, 24), (1, 3), 0).repeated(40).with_noise(COVARIANCE)
    reply = replay(scan, {"output.noise_units": True}, loop_coils(6, (30, 24)))
    frames, noise = reply.stack(5000), reply[3000]
    np.testing.assert_allclose(np.abs(frames), reply.stack(SNR), rtol=1e-5)
    for part in (frames.real, frames.imag):
        for half in (noise < np.median(noise), noise >= np.median(noise)):
            assert np.sqrt(part.var(0, ddof=1)[half].mean()) == pytest.approx(1, abs=0.03)
    assert np.percentile(noise, 75) > 1.3 * np.percentile(noise, 25)
