"""Scans from other people's scanners and tools, at default settings but for the probe count."""

import shutil
import subprocess

import finufft
import h5py
import ismrmrd
import numpy as np
import pytest
from benchmarks import cases
from benchmarks.bart import read_cfl
from scipy.sparse.linalg import LinearOperator, lsqr

from pico_recon.cli import main
from pico_recon.formats.mrd.header import parse_header
from pico_recon.simulate.scans import copy_of
from support import public_scans
from support.cases import assert_has_the_pattern_of
from support.dense import complex_noise
from support.peers import text_message
from support.replay import IMAGE, NOISE, SNR, G, read_file, replay

MADE = {
    "ge_spiral": lambda shared: cases.ge_spiral(shared, 2).scan,
    "radial_heart": public_scans.radial_heart,
    "phantom_and_noise": public_scans.phantom_and_noise,
    "brain_full": lambda shared: public_scans.brain(shared, "full"),
    "brain_folded": lambda shared: public_scans.brain(shared, "folded"),
    "brain_poisson": lambda shared: cases.brain_poisson(shared).scan,
}
# Shape, frames, noise source, and whether the model must fail to explain the data.
EXPECTED = {
    "skyra_r3.h5": ((144, 192), 1, "scan", False),
    "prisma_two_echoes.h5": ((64, 64), 2, "estimated", False),
    "lowfield_3d.mrd": ((10, 100, 100), 1, "estimated", False),
    "sirf_r2.h5": ((256, 256), 1, "estimated", False),
    "koma_epi.mrd": ((102, 102), 1, "estimated", False),
    "koma_spiral.mrd": ((150, 150), 1, "estimated", False),
    "jemris_spiral.h5": ((220, 220), 1, "estimated", False),
    "ge_spiral": ((260, 360), 1, "estimated", False),
    "radial_heart": ((256, 256), 1, "estimated", True),
    "phantom_and_noise": ((96, 96), 1, "estimated", False),
    "brain_full": ((180, 230), 1, "estimated", False),
    "brain_folded": ((168, 320), 1, "estimated", True),
    "brain_poisson": ((230, 180), 1, "estimated", False),
}
# Each scan's g is held in one of three ways. By definition it is 1 on a fully sampled grid.
FULL_GRIDS = ("prisma_two_echoes.h5", "lowfield_3d.mrd", "phantom_and_noise", "brain_full")
# It is the spread that added noise causes over √R, where the whole grid would give a noise of 1.
# The Skyra scan covers three quarters of its grid.
ACCELERATIONS = {"skyra_r3.h5": 3 * 0.75, "sirf_r2.h5": 2}
# A trajectory that covers k-space has a median near 1, less what regularisation takes.
# The last three medians are our own results, so they show a change and prove nothing.
MEDIAN_G = {
    "koma_epi.mrd": 0.9,
    "koma_spiral.mrd": 1,
    "jemris_spiral.h5": 0.95,
    "ge_spiral": 1,
    "radial_heart": 0.55,
    "brain_folded": 1.1,
    "brain_poisson": 1.1,
}
RESCALED = ("sirf_r2.h5", "phantom_and_noise")


def readouts_of(raw):
    """(readout, channel, sample)."""
    with ismrmrd.File(str(raw), "r") as file:
        readouts = list(file["dataset"].acquisitions)
    return np.array(
        [a.data for a in readouts if not a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    )


def beside_the_object(data):
    """Each channel's deviation at the two ends of the field of view along x."""
    profiles = np.fft.ifft(data, norm="ortho")
    middle = data.shape[2] // 2
    return profiles[..., middle - 2 : middle + 2].std(axis=(0, 2))


def at_the_rim(data):
    """The same from the last samples of each readout, within a receiver's passband."""
    spectra = np.fft.fft(data[..., -32:], norm="ortho")
    return spectra[..., np.abs(np.fft.fftfreq(32)) < 0.3].std(axis=(0, 2))


PLAIN_NOISE = {
    "sirf_r2.h5": beside_the_object,
    "phantom_and_noise": beside_the_object,
    "ge_spiral": at_the_rim,
    "radial_heart": at_the_rim,
}


def coil_by_coil(raw, shape):
    """The root sum of squares of least-squares images, for a trajectory in ±0.5."""
    with h5py.File(raw, "r") as file:
        rows, space = file["dataset/data"][()], parse_header(file["dataset/xml"][0]).encoding(0)
    counts = rows["head"]["number_of_samples"]
    data, k = (
        np.concatenate([v.reshape(n, -1, order=order) for v, n in zip(values, counts, strict=True)])
        for values, order in (([v.view("c8") for v in rows["data"]], "F"), (rows["traj"], "C"))
    )
    y, x = (2 * np.pi * k[:, 1::-1] * space.encoded.matrix[1:] / shape).T.copy()
    encode = LinearOperator(
        (len(k), np.prod(shape)),
        lambda image: finufft.nufft2d2(y, x, image.reshape(shape).astype(complex), isign=-1),
        lambda samples: finufft.nufft2d1(y, x, samples, shape, isign=1).ravel(),
        dtype=complex,
    )
    damping = 0.1 * shape[0]
    fits = [lsqr(encode, coil.astype(complex), damping, iter_lim=30)[0] for coil in data.T]
    return np.linalg.norm(fits, axis=0)


def change_from_added_noise(raw, reply, share=0.1):
    """Its root mean square is the true noise of the image, for the stated noise of the channels.

    The scan is repeated with a `share` of that noise added. The repetition keeps the coil maps.
    """
    with h5py.File(raw, "r") as file:
        xml = file["dataset/xml"][0]
    with ismrmrd.File(str(raw), "r") as file:
        readouts = list(file["dataset"].acquisitions)
    noise_scan = [a.data for a in readouts if a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    levels = np.array(reply.meta(IMAGE)["PICO_ChannelNoise"], float)[:, None]
    root = share * levels * np.linalg.cholesky(np.corrcoef(np.hstack(noise_scan)))
    apart = (ismrmrd.ACQ_IS_NOISE_MEASUREMENT, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    for seed, readout in enumerate(list(readouts)):
        both = readout.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
        if both or not any(map(readout.is_flag_set, apart)):
            noise = root @ complex_noise(seed, *readout.data.shape)
            readouts.append(copy_of(readout, readout.data + noise, repetition=1))
            readouts[-1].clear_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
            readouts[-1].clear_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    stream = text_message(3, xml) + b"".join(b"\xf0\3" + a.to_bytes() for a in readouts) + b"\4\0"
    settings = {"noise_map.estimator": "none", "output.complex": True}
    first, second = replay(stream, settings).stack(IMAGE)
    return np.abs(second - first) / share / np.sqrt(2)


def recon(raw, folder):
    options = ["-o", str(folder / "out.h5"), "--overwrite", "--set=noise_map.samples=2"]
    assert main(["recon", str(raw), *options]) == 0
    return read_file(folder / "out.h5")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_public_scan_gives_plausible_maps(shared, tmp_path, name):
    raw = MADE[name](shared).write(tmp_path / "raw.h5") if name in MADE else shared / "scans" / name
    shape, frames, source, unexplained = EXPECTED[name]
    reply = recon(raw, tmp_path)
    assert reply.stack(SNR).shape == (frames, *shape)
    assert reply.meta()["PICO_NoiseSource"] == source
    g = reply[G][reply[G] > 0]
    if name in FULL_GRIDS:
        np.testing.assert_allclose(g, 1, rtol=1e-3)
    elif name in MEDIAN_G:
        assert np.median(g) == pytest.approx(MEDIAN_G[name], rel=0.15)
    else:
        change, inside = change_from_added_noise(raw, reply), reply[G] > 0
        for claim in (reply[NOISE], reply[G] * np.sqrt(ACCELERATIONS[name])):
            assert_has_the_pattern_of(change, claim, inside)
            for quartile in np.array_split(np.argsort(claim[inside], kind="stable"), 4):
                ratios = (change[inside] / claim[inside])[quartile]
                assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.04)
    assert np.percentile(reply[SNR], 99) > 5
    assert ("does not explain" in reply.warnings) == unexplained
    # The noise readouts of these two are scaled unlike their data.
    assert ("times the noise level" in reply.warnings) == (name in RESCALED)
    if name in PLAIN_NOISE:
        stated = np.array(reply.meta(IMAGE)["PICO_ChannelNoise"], float)
        plain = PLAIN_NOISE[name](readouts_of(raw))
        assert np.median(stated / plain) == pytest.approx(1, abs=0.25)
    if name == "brain_full":
        kspace = np.fft.ifftshift(read_cfl(shared / "scans/brain_full.cfl"), (1, 2))
        combined = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(kspace), axis=0))
        assert np.corrcoef(reply[IMAGE].ravel(), combined.ravel())[0, 1] > 0.97
    if name in ("koma_epi.mrd", "koma_spiral.mrd"):
        assert np.corrcoef(reply[IMAGE].ravel(), coil_by_coil(raw, shape).ravel())[0, 1] > 0.99
        assert "zero-filled" not in reply.warnings


def test_a_real_scan_without_its_noise_scan_keeps_its_snr(shared, tmp_path):
    raw = shutil.copyfile(shared / "scans/skyra_r3.h5", tmp_path / "raw.h5")
    known = recon(raw, tmp_path)[SNR]
    with h5py.File(raw, "r+") as file:
        rows = file["dataset"].pop("data")[1:]
        file["dataset/data"] = rows
    reply = recon(raw, tmp_path)
    assert reply.meta()["PICO_NoiseSource"] == "estimated"
    assert np.median(reply[SNR][known > 20] / known[known > 20]) == pytest.approx(1, abs=0.1)


def test_every_public_header_is_read(shared):
    headers = [parse_header(path.read_bytes()) for path in (shared / "scans/headers").iterdir()]
    assert headers and all(min(h.encoding(0).encoded.matrix[1:]) > 1 for h in headers)


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="no generator"
)
@pytest.mark.parametrize(
    ("options", "frames"), [("", 1), ("-C -r 3", 3), ("-C -a 2 -w 24", 2), ("-C -a 2 -r 2", 4)]
)
def test_ismrmrds_own_generator(tmp_path, options, frames):
    command = f"ismrmrd_generate_cartesian_shepp_logan -m 96 -c 6 -n 0.02 -o raw.h5 {options}"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    with h5py.File(tmp_path / "raw.h5") as file:
        truth, maps = (
            np.squeeze(file["dataset"][n][()].view(np.complex64)) for n in ("phantom", "csm")
        )
    reply = recon(tmp_path / "raw.h5", tmp_path)
    assert len(reply.series(NOISE)) == frames
    # Its noise level is the deviation of the real part, and its FFT is unitary.
    expected = np.abs(truth) * np.linalg.norm(maps, axis=0) / 0.02
    bright, acceleration = np.abs(truth) > 0.15, 2 if "-a" in options else 1
    for snr, g in zip(reply.stack(SNR), reply.stack(G), strict=True):
        ratio = (snr * g * np.sqrt(acceleration))[bright] / expected[bright]
        assert np.median(ratio) == pytest.approx(1, abs=0.08)
