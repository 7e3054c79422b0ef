"""Small random scans. One seed gives one scan."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from tests.support.dense import fourier_matrix

from .sampling import (
    CARTESIAN,
    TRAJECTORIES,
    Pattern,
    Trajectory,
    random_pattern,
    random_trajectory,
)

PRIORS = ("tv", "wavelet")  # the methods of compressed sensing
_SHARES = {"wavelet": 0.05, "sense": 0.75, "tv": 0.06, "grappa": 0.11, "rss": 0.03}
_COUNTERS = ("contrast", "set", "phase", "repetition", "slice")
_CALIBRATION_WIDTH = 14  # samples, for estimated coil maps and GRAPPA's kernel


@dataclass(frozen=True)
class Scan:
    """Arrays lie on the encoded grid (z, y, x), whose central `width` along x is the image."""

    seed: int
    sampling: Pattern | Trajectory
    width: int
    maps: np.ndarray  # (coil, z, y, x)
    gives_maps: bool  # else they must be estimated
    objects: np.ndarray  # (frame, z, y, x)
    counter: str  # which one counts the frames
    covariance: np.ndarray  # of one sample's noise
    averages: np.ndarray  # for each line (z, y), or each readout of a trajectory
    settings: dict

    @property
    def method(self) -> str:
        return self.settings["recon.method"]

    @property
    def calibrates(self) -> bool:
        """The product must find coil maps or a kernel."""
        return self.method == "grappa" or not (self.gives_maps or self.method == "rss")

    @property
    def is_oversampled(self) -> bool:
        return self.width < self.maps.shape[3]

    def __str__(self) -> str:
        size = "×".join(map(str, self.maps.shape[1:]))
        maps = "given" if self.gives_maps else "estimated"
        return (
            f"scan {self.seed}: {size}, {self.sampling.name}; {len(self.maps)} {maps} coil maps; "
            f"{len(self.objects)} of {self.counter}; up to {self.averages.max()} averages; "
            f"{self.settings}"
        )

    def cropped(self, images: np.ndarray) -> np.ndarray:
        first = images.shape[-1] // 2 - self.width // 2
        return images[..., first : first + self.width]

    def signal(self, image: np.ndarray) -> np.ndarray:
        """K-space without noise: (coil, z, y, x), or (coil, readout, sample)."""
        coil_images = self.maps * image
        if isinstance(self.sampling, Pattern):
            return centred(np.fft.fftn, coil_images)
        k = self.sampling.k
        fourier = fourier_matrix(k.reshape(-1, k.shape[2]), image.shape[-k.shape[2] :])
        return (coil_images.reshape(len(self.maps), -1) @ fourier.T).reshape(-1, *k.shape[:2])

    def noisy(self, signal: np.ndarray, frame: int) -> np.ndarray:
        """(average, coil, ...), as complex64: each average of that frame has its own noise."""
        random = np.random.default_rng([self.seed, frame])
        white = complex_normal(random, self.averages.max(), *signal.shape)
        noise = np.einsum("cd,ad...->ac...", np.linalg.cholesky(self.covariance), white)
        return (signal + noise).astype(np.complex64)

    def averaged(self, data: np.ndarray) -> np.ndarray:
        """The mean (coil, ...) of the averages in `data` that were acquired."""
        counts = self.averages[..., None]
        return sum(one.astype(complex) * (n < counts) for n, one in enumerate(data)) / counts


def random_scan(seed: int) -> Scan:
    random = np.random.default_rng(seed)
    method = str(random.choice(list(_SHARES), p=list(_SHARES.values())))
    has_prior = method in PRIORS
    gives_maps = bool(method != "rss" and random.random() < 0.86)
    calibrates = method == "grappa" or (not gives_maps and method != "rss")
    kinds = {"grappa": ("full", "lattice", "lattice", "CAIPI"), "rss": ("full",)}
    kind = str(random.choice(kinds.get(method, (*CARTESIAN, *CARTESIAN[1:], *TRAJECTORIES))))
    may_be_volume = random.random() < (0.1 if calibrates else 0.3)  # those take long to calibrate
    if calibrates and (
        kind in ("scattered", "3D radial") or (kind == "stack of stars" and not may_be_volume)
    ):
        kind = "radial"
    if (method, kind) == ("grappa", "CAIPI") and not may_be_volume:
        kind = "lattice"
    is_volume = kind in ("stack of stars", "3D radial") or (kind in CARTESIAN and may_be_volume)
    shape = _shape(kind, is_volume, calibrates, random)
    width = shape[2]
    if kind in CARTESIAN:
        # A prior wraps round on the grid that it is solved on, which may be the cropped one or not.
        is_oversampled = random.random() < 0.33 and not (has_prior and gives_maps)
        shape = (*shape[:2], 2 * width if is_oversampled else width)
        least = _CALIBRATION_WIDTH * np.array([1, 1, shape[2] // width]) * calibrates
        sampling = random_pattern(kind, shape, least, random)
        readouts = shape[:2]
    else:
        sampling = random_trajectory(kind, shape, calibrates, random)
        readouts = sampling.k.shape[:1]

    coils = int(random.choice([8, 10] if calibrates or has_prior else [1, 2, 3, 5, 6, 8, 12]))
    place = np.indices(shape) - np.array(shape)[:, None, None, None] // 2
    place = place / (np.array([*shape[:2], width])[:, None, None, None] / 2)  # ±1 in the image
    support = _support(place, gives_maps and not calibrates, random)
    objects = _objects(place, support, random)
    maps = _coil_maps(place, coils, random)
    if gives_maps:
        maps *= support
    scale = 10 ** random.uniform(-6, 3)
    level = scale / random.uniform(*((100, 400) if calibrates else (10, 400)))
    averages = [1, 1, 1, 2, random.integers(1, 4, readouts)][random.integers(5)]
    return Scan(
        seed=seed,
        sampling=sampling,
        width=width,
        maps=maps.astype(np.complex64),
        gives_maps=gives_maps,
        objects=scale * objects,
        counter=str(random.choice(_COUNTERS)),
        covariance=level**2 * _covariance(coils, random),
        averages=np.broadcast_to(averages, readouts),
        settings=_settings(method, kind, gives_maps, random),
    )


def centred(transform, values: np.ndarray) -> np.ndarray:
    """A unitary FFT, or its inverse, over (z, y, x), with both origins at n // 2."""
    axes = (-3, -2, -1)
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def complex_normal(random: Generator, *shape: int) -> np.ndarray:
    """Of variance 1."""
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def _shape(kind: str, is_volume: bool, calibrates: bool, random: Generator) -> tuple:
    """A dense solve allows about 600 voxels. Estimating coil maps takes more."""
    if kind == "3D radial":
        sides = [(8, 8)] * 3
    elif kind == "stack of stars":
        sides = [(6, 7), (20, 20), (20, 20)] if calibrates else [(3, 4), (12, 12), (12, 12)]
    elif is_volume:
        sides = [(16, 18), (20, 22), (14, 15)] if calibrates else [(10, 12), (12, 15), (3, 4)]
    elif calibrates:
        sides = [(1, 1), (36, 48), (24, 32)]
    elif random.random() < 0.04:  # too large for the product's direct solves
        sides = [(1, 1), (36, 38), (30, 32)]
    else:
        sides = (
            [(1, 1), (16, 22), (16, 22)] if kind in TRAJECTORIES else [(1, 1), (26, 34), (12, 18)]
        )
    return tuple(int(random.integers(low, high + 1)) for low, high in sides)


def _support(place: np.ndarray, any_shape: bool, random: Generator) -> np.ndarray:
    z, y, x = place
    oval = np.sqrt(z**2 / 1.2 + y**2 + x**2) < random.uniform(0.75, 0.95)
    forms = [(x >= -1) & (x < 1), oval, oval & (np.abs(y - 0.2) > 0.15)]
    return forms[random.integers(3)] if any_shape else oval


def _objects(place: np.ndarray, support: np.ndarray, random: Generator) -> np.ndarray:
    """Frames with other contrasts and phases. They fade towards the edge of the image."""
    outline = support * np.exp(-((np.linalg.norm(place, axis=0) / 0.75) ** 6))

    def ramp(reach: float) -> np.ndarray:
        return np.tensordot(random.uniform(-reach, reach, 3), place, 1)

    return np.stack(
        [
            outline
            * (1 + 0.3 * np.cos(ramp(6)))
            * np.exp(1j * (ramp(0.7) + random.uniform(-np.pi, np.pi)))
            for _ in range(random.choice([1, 1, 2, 3]))
        ]
    )


def _coil_maps(place: np.ndarray, count: int, random: Generator) -> np.ndarray:
    """Smooth, and brightest on the side of each coil. The coils surround the object."""
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    heights = 0.8 * (-1) ** np.arange(count) * (place.shape[1] > 1)
    centres = np.stack([heights, np.sin(angles + 1), np.cos(angles + 1)], axis=1)
    maps = []
    for centre in centres * random.uniform(0.9, 1.3):
        distance = np.linalg.norm(place - centre[:, None, None, None], axis=0)
        phase = np.tensordot(random.uniform(-1.5, 1.5, 3), place, 1) + random.uniform(0, 6)
        maps.append(np.exp(1j * phase) / (0.6 + distance**2))
    return np.stack(maps)


def _covariance(coils: int, random: Generator) -> np.ndarray:
    """White, or correlated with uneven levels."""
    if random.random() < 0.25:
        return np.eye(coils, dtype=complex)
    mixing = np.eye(coils) + complex_normal(random, coils, coils) * 0.4 / np.sqrt(coils)
    mixing *= random.uniform(0.8, 1.25, (coils, 1)) / np.linalg.norm(mixing, axis=1, keepdims=True)
    return mixing @ mixing.conj().T


def _settings(method: str, kind: str, gives_maps: bool, random: Generator) -> dict:
    settings = {"recon.method": method, "output.complex": True}
    if method in PRIORS:
        settings |= {"recon.lambda": random.choice([None, 0.01]), "noise_map.samples": 2}
    if method == "sense":
        lambdas = [None, None, 0.003, 0.03, 0.2]
        if not gives_maps and kind in TRAJECTORIES:
            lambdas.remove(0.003)  # its repeats would take half a minute
        if gives_maps and kind in ("full", "lattice", "CAIPI"):
            lambdas.append(0)
        settings |= {"recon.lambda": random.choice(lambdas), "noise_map.target_error": 0.03}
        if gives_maps:
            settings["output.response"] = True
            settings["noise_map.estimator"] = random.choice(["auto"] * 7 + ["coloured"]).item()
    if not gives_maps and method in ("sense", *PRIORS):
        settings["coils.method"] = random.choice(["espirit"] * 6 + ["jsense"]).item()
    return settings
