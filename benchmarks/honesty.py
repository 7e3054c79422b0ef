"""The reported error against the true one, on problems that nothing was tuned on.

The estimator's constants were chosen on spirals, spokes and Poisson discs with loop coils. Keep
these problems for checking: one that is used to choose a constant proves nothing afterwards.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from tests.support.dense import DenseSense, complex_noise, error, grid_points

from pico_recon import Result, reconstruct
from pico_recon.base.arrays import Array, Shape
from pico_recon.encoding.density import density_weights
from pico_recon.simulate.kspace import spiral

from .speed import Bench, Row

SAMPLINGS = ("rosette", "propeller", "scattered", "turned stack", "random mask", "CAIPI", "stack")
COILS = ("smooth", "holes", "patches", "speckled", "two objects")
KINDS = list(itertools.product(SAMPLINGS, COILS))
_TARGETS = (0.03, 0.01)
_SIDES = (32, 36, 40, 48)


@dataclass(frozen=True)
class Problem:
    maps: Array
    lambda_: float
    data: Array
    geometry: dict[str, Array]  # the trajectory and its weights, if there is one
    noise: Array  # the true noise map

    def run(self, seed: int, target: float) -> Result:
        noise_map = {"estimator": "coloured", "target_error": target}
        settings = {"recon.lambda": self.lambda_, "noise_map": noise_map, "seed": seed}
        return reconstruct(
            self.data, self.maps, noise_covariance=1, settings=settings, **self.geometry
        )


def problem(sampling: str, coils: str, side: int, seed: int) -> Problem:
    """About `side`² voxels. The number of coils, λ and the undersampling follow from the seed."""
    random = np.random.default_rng([seed, KINDS.index((sampling, coils))])
    shape = (4, side // 2, side // 2 + 2) if "stack" in sampling else (side, side - 4)
    maps = _coil_maps(coils, int(random.choice([2, 5, 7, 10])), shape, random)
    lambda_ = float(random.choice([0.005, 0.02, 0.05, 0.2]))
    factor = float(random.uniform(1, 3.5))
    if sampling in ("random mask", "CAIPI"):
        mask = _mask(sampling, shape, factor, random)
        noise = DenseSense(maps, grid_points(mask), lambda_).noise
        return Problem(maps, lambda_, complex_noise(seed, *maps.shape) * mask, {}, noise)
    k = _trajectory(sampling, shape, factor, random)
    zyx = np.pad(k[:, ::-1], [(0, 0), (3 - len(shape), 0)])
    weights = density_weights(zyx, (1, *shape)[-3:])
    if sampling == "stack":  # rounding alone would make its planes differ
        weights = np.tile(weights[: len(k) // shape[0]], shape[0])
    noise = DenseSense(maps, k, lambda_, weights).noise
    data = complex_noise(seed, len(maps), len(k))
    return Problem(maps, lambda_, data, {"trajectory": k, "weights": weights}, noise)


def honesty(bench: Bench) -> Iterator[Row]:
    ratios = []
    sides = np.random.default_rng(0)
    for kind, seed in itertools.product(KINDS, (1, 2)):
        case = problem(*kind, int(sides.choice(_SIDES)), seed)
        for target in _TARGETS:
            result = case.run(seed, target)
            ratios.append(error(result.noise, case.noise) / result.estimated_error)
    name = f"True over reported error: {2 * len(KINDS)} dense problems, to 3% and to 1%"
    yield Row(
        name, f"median {np.median(ratios):.2f}; the ratio is the largest", "", max(ratios), 1.3
    )


def _trajectory(name: str, shape: Shape, factor: float, random: np.random.Generator) -> Array:
    """(sample, kx ky [kz]), with about `factor` times fewer samples than full sampling needs."""
    side = shape[-2]
    if "stack" in name:
        turn = 1.1 if name == "turned stack" else 0  # then the slices are not independent
        arms = (spiral(side, 8, side * side // 4)[:: round(factor)] @ [1, 1j]).ravel()
        planes = [(arms * np.exp(1j * turn * z), z / shape[0] - 0.5) for z in range(shape[0])]
        return np.concatenate([np.c_[k.real, k.imag, np.full(len(k), kz)] for k, kz in planes])
    if name == "rosette":
        time = np.linspace(0, np.pi, round(3 * side * side / factor))
        petals = 2 * round(side / factor / 2) + 1
        k = 0.5 * np.sin(petals * time) * np.exp(1j * (petals - 2) * time)
    elif name == "propeller":
        blade = np.add.outer(np.linspace(-0.48, 0.48, side), 1j * np.arange(-2, 3) * factor / side)
        k = np.multiply.outer(blade, np.exp(1j * np.pi * np.arange(7) / 7)).ravel()
    else:
        count = round(1.5 * side * side / factor)
        k = 0.5 * random.random(count) ** 0.7 * np.exp(2j * np.pi * random.random(count))
    return np.c_[k.real, k.imag].clip(-0.5, 0.5)


def _mask(name: str, shape: Shape, factor: float, random: np.random.Generator) -> Array:
    """It reaches the corners of the grid, so that nothing is zero-filled."""
    y, x = np.indices(shape)
    if name == "CAIPI":
        return (y + x) % (2 if factor < 2.5 else 4) == 0
    mask = random.random(shape) < 1 / (factor + 0.5)
    mask[[0, 0, -1, -1], [0, -1, 0, -1]] = True
    return mask


def _coil_maps(name: str, count: int, shape: Shape, random: np.random.Generator) -> Array:
    """Random smooth fields (coil, *shape), with the structure that `name` says."""

    def field(share: float) -> Array:
        values = gaussian_filter(random.standard_normal(shape), share * np.array(shape))
        return (values - values.mean()) / values.std()

    maps = np.stack([0.3 + field(0.2) + 1j * field(0.2) for _ in range(count)])
    if name == "holes":
        maps *= field(0.05) > -0.6
    elif name == "patches":  # other channels and another level in each patch
        patch = field(0.1) > 0.2
        maps = np.where(patch, 0.4 * maps[::-1], maps)
    elif name == "speckled":
        maps *= 1 + 0.2 * complex_noise(0, *maps.shape)
    elif name == "two objects":
        y, x = (np.linspace(-1, 1, size) for size in shape[-2:])
        maps /= np.linalg.norm(maps, axis=0)
        maps *= (np.hypot(y[:, None] - 0.3, x) < 0.6) | (np.hypot(y[:, None] + 0.7, x) < 0.25)
    return maps.astype(np.complex64)
