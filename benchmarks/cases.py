"""The scans that the benchmarks time: simulated ones, and two real ones from ../shared."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.io

from pico_recon.base.arrays import Array, Shape, centred_range
from pico_recon.settings import Settings
from pico_recon.settings_files import with_preset
from pico_recon.simulate.kspace import along, on_grid, poisson_disc, radial, radial_3d
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom, textured_phantom
from pico_recon.simulate.scans import NOISE_LEVEL, RawScan, cartesian_scan, copy_of, trajectory_scan

SHARED = Path(__file__).parents[2] / "shared"  # scans that may not be part of the project
_OVAL = (
    0.88,
    0.76,
)  # of the view along y and x: given coil maps end at the object, as real ones do


@dataclass(frozen=True)
class Case:
    """A noisy scan, and the same samples as arrays for the peers."""

    scan: RawScan
    shape: Shape
    data: Array  # zero-filled (coil, [z,] y, x), or (coil, readout, sample)
    trajectory: Array | None = None
    maps: Array | None = None
    settings: dict[str, object] = field(default_factory=dict)


def cartesian(
    shape: Shape,
    coils: int,
    acceleration: tuple[int, int],
    settings: dict[str, object] | None = None,
) -> Case:
    """With 24 calibration lines."""
    image = phantom(shape)
    kspace = loop_coils(coils, shape)
    for coil in range(coils):
        kspace[coil] = on_grid((image * kspace[coil])[None])[0]
    scan = _noisy(cartesian_scan(kspace, None, 24, shape, acceleration), coils)
    kspace[:] = 0
    lines = kspace.reshape(coils, -1, *shape[-2:])
    for a in scan.imaging:
        lines[:, a.idx.kspace_encode_step_2, a.idx.kspace_encode_step_1] = a.data
    return Case(scan, shape, kspace, settings=settings or {})


def variable_density(shape: Shape, coils: int, acceleration: float) -> Case:
    """Whole readouts at random (kz, ky), denser towards a fully sampled centre of 20×20."""
    z, y = np.ix_(*[centred_range(n) for n in shape[:2]])
    radius = np.hypot(2 * z / shape[0], 2 * y / shape[1])
    lots = np.random.default_rng(0).random(shape[:2]) * (0.3 + radius) ** 2
    lots[(np.abs(z + 0.5) < 10) & (np.abs(y + 0.5) < 10)] = 0
    mask = lots <= np.quantile(lots, 1 / acceleration)
    image, kspace = phantom(shape), loop_coils(coils, shape)
    for coil in range(coils):
        kspace[coil] = on_grid((image * kspace[coil])[None])[0] * mask[..., None]
    scan = _noisy(cartesian_scan(kspace, mask), coils)
    for a in scan.imaging:
        kspace[:, a.idx.kspace_encode_step_2, a.idx.kspace_encode_step_1] = a.data
    return Case(scan, shape, kspace)


def along_trajectory(
    trajectory: Array, size: int, coils: int, given_maps: bool, weight: float | None = None
) -> Case:
    shape = (size, size)
    maps = loop_coils(coils, shape)
    signal = along(trajectory, phantom(shape) * maps)
    scan = _noisy(trajectory_scan(signal, trajectory, shape), coils)
    maps /= np.linalg.norm(maps, axis=0)  # as ESPIRiT's are, which the paper uses
    y, x = np.ix_(*[2 * centred_range(size) / size] * 2)
    maps *= (y / _OVAL[0]) ** 2 + (x / _OVAL[1]) ** 2 <= 1
    data = np.stack([a.data for a in scan.imaging], axis=1)
    return Case(
        scan, shape, data, trajectory, maps if given_maps else None, {"recon.lambda": weight}
    )


def stack_of_stars(shape: Shape, coils: int, spokes: int) -> tuple[Case, Case]:
    """One volume with the same spokes in each partition, and its slices as 2D scans."""
    star = radial(spokes, 2 * shape[-1], golden=True)
    images = phantom(shape) * loop_coils(coils, shape)
    kz = (np.arange(shape[0]) - shape[0] // 2) / shape[0]
    stack = np.concatenate([np.dstack([star, np.full(star.shape[:2], k)]) for k in kz])
    volume = trajectory_scan(along(stack, images), stack, shape)
    planes = [trajectory_scan(along(star, p), star, shape[1:]) for p in images.swapaxes(0, 1)]
    readouts = [copy_of(a, slice=z) for z, plane in enumerate(planes) for a in plane.acquisitions]
    slices = RawScan(planes[0].repeated(shape[0], "slice").header, readouts)
    unused = np.empty(0)  # no peer runs these
    return Case(_noisy(volume, coils), shape, unused), Case(_noisy(slices, coils), shape, unused)


def radial_volume(size: int, coils: int, spokes: int) -> Case:
    shape, trajectory = (size, size, size), radial_3d(spokes, 2 * size)
    signal = along(trajectory, phantom(shape) * loop_coils(coils, shape))
    scan = _noisy(trajectory_scan(signal, trajectory, shape), coils)
    return Case(scan, shape, np.empty(0))  # no peer runs it


def ge_spiral(shared: Path, step: int) -> Case:
    """Every `step`-th interleave of a real spiral of a phantom, with its density weights."""
    content = scipy.io.loadmat(shared / "scans/ge_spiral.mat")
    k, weights, data = content["k"].T[::step], content["w"].T[::step], content["data"].T[:, ::step]
    columns, shape = np.stack([k.imag, k.real, weights], axis=-1), (260, 360)
    return Case(trajectory_scan(data, columns, shape), shape, data, columns[..., :2])


def brain_poisson(shared: Path, preset: str = "tv") -> Case:
    """A real brain, of whose k-space 12% is sampled."""
    kspace = np.load(shared / "scans/brain_poisson.npy")
    settings = with_preset(Settings(), preset).flat()
    return Case(cartesian_scan(kspace), kspace.shape[1:], kspace, settings=settings)


def poisson(size: int, coils: int, settings: dict[str, object]) -> Case:
    """Poisson-disc R = 2 in both axes, as in one slice of a 3D scan, of a textured object."""
    shape = (size, size)
    mask = poisson_disc(shape, 2, min(24, size // 4))
    kspace = on_grid(textured_phantom(shape) * loop_coils(coils, shape))
    scan = _noisy(cartesian_scan(kspace, mask.any(axis=1)), coils)
    for a in scan.imaging:
        a.data[:] *= mask[a.idx.kspace_encode_step_1]
    return Case(scan, shape, kspace * mask, settings=settings)


def repeated(case: Case, count: int, counter: str = "repetition") -> Case:
    """The same signal, with fresh noise on top of its own, in `count` frames."""
    frames = RawScan(case.scan.header, case.scan.imaging).repeated(count, counter)
    scan = _noisy(frames, len(case.data), seed=1)
    for noise in scan.acquisitions[: -len(frames.acquisitions)]:
        noise.data[:] *= 2**0.5  # the frames hold noise twice
    return dataclasses.replace(case, scan=scan)


def _noisy(scan: RawScan, coils: int, seed: int = 0) -> RawScan:
    return scan.with_noise(channel_covariance(coils, NOISE_LEVEL), seed)
