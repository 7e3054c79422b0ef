"""Random ways to sample k-space, each with what its designer knows about it. Axes are (z, y, x)."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

CARTESIAN = ("full", "lattice", "CAIPI", "random lines", "random points")
TRAJECTORIES = ("radial", "spiral", "scattered", "stack of stars", "3D radial")
_SHUTTERS = {"ellipse": 2, "diamond": 1, "rounded": 3}  # the exponent p of Σ |k|^p ≤ 1


@dataclass(frozen=True)
class Pattern:
    """Points of a Cartesian grid. Every array is boolean, in the grid's shape."""

    name: str
    mask: np.ndarray  # the samples that make the image
    calibration: np.ndarray  # a fully sampled block, which may reach beyond `mask`
    box: np.ndarray  # all but what partial Fourier and a half echo leave out
    has_shutter: bool
    lattice: np.ndarray | None  # continued over the whole grid
    spacing: int  # grid points for each point of the lattice

    @property
    def has_lines_for_calibration_only(self) -> bool:
        return bool((self.calibration & ~self.mask).any())


@dataclass(frozen=True)
class Trajectory:
    name: str
    k: np.ndarray  # (readout, sample, kx ky [kz]) in cycles per voxel
    weights: np.ndarray | None  # (readout, sample), if they come with the data
    area: float  # the share of the grid's k-space that it was designed to cover


def random_pattern(kind: str, shape: tuple, least: np.ndarray, random: Generator) -> Pattern:
    """`least` is the smallest size of a central block, and 0 if the scan needs none."""
    k = np.indices(shape) - np.array(shape)[:, None, None, None] // 2
    plane = (0, 1) if shape[0] > 1 else (1, 2)  # the two axes that may be undersampled
    lattice, spacing, name = _lattice(kind, k, plane, random)
    mask = _random_mask(kind, shape, plane, random) if lattice is None else lattice.copy()
    is_small_volume = least.any() and shape[0] > 1  # hardly larger than its calibration
    words, box = [name], np.ones(shape, bool)

    # Irregular lines show no partial Fourier unless it is far wider than their gaps.
    if random.random() < 0.3 and kind != "random lines":
        axis = int(random.choice([a for a in (0, 1) if shape[a] > 1]))
        box &= _partial(k[axis], mask, random)
        words.append(f"partial Fourier in {'zy'[axis]}")
    if random.random() < 0.25 and shape[2] >= 10 and not is_small_volume:
        box &= _partial(k[2], mask, random)
        words.append("half echo")
    mask &= box

    has_shutter = bool(random.random() < 0.2 and kind != "random lines")
    if has_shutter:
        form = str(random.choice(list(_SHUTTERS) if lattice is not None else ["diamond"]))
        reach = sum(np.abs(k[axis] / (shape[axis] / 2)) ** _SHUTTERS[form] for axis in plane)
        has_shutter = bool((mask & (reach > 1)).any())  # a small grid may lose nothing to it
        mask &= reach <= 1
        words.append(f"{form} shutter")

    block = np.zeros(shape, bool)
    if least.any() or (kind != "full" and random.random() < 0.5):
        block, form = _block(k, plane, least, random)
        block &= box & (reach <= 1 if has_shutter else True)
        # A block that only calibrates must be flagged, which only whole readouts can be.
        in_image = random.random() < 0.6 or not _whole_or_absent(mask, block)
        if is_small_volume and _whole_or_absent(mask, block):
            in_image = False  # it would leave no pattern to be seen
        mask |= block & in_image
        words.append(f"{form} {'in the image' if in_image else 'for calibration'}")
    elif kind in ("lattice", "CAIPI") and not has_shutter and random.random() < 0.3:
        z, y = random.choice(np.argwhere((box & ~mask).any(axis=2)))
        mask[z, y] = box[z, y]
        words.append("one more line")
    return Pattern(", ".join(words), mask, block, box, has_shutter, lattice, spacing)


def _lattice(kind: str, k: np.ndarray, plane: tuple, random: Generator) -> tuple:
    if kind == "full":
        return np.ones(k.shape[1:], bool), 1, kind
    if kind not in ("lattice", "CAIPI"):
        return None, 0, kind
    rows, columns = (k[axis] + random.integers(4) for axis in plane)
    if kind == "CAIPI":
        row_step, step, shift = random.choice([(1, 2, 1), (1, 3, 1), (1, 4, 2), (2, 2, 1)])
    elif plane == (0, 1):
        row_step, step, shift = random.choice([(1, 2, 0), (2, 1, 0), (2, 2, 0), (1, 3, 0)])
    else:
        row_step, step, shift = random.choice([2, 2, 3, 3, 4]), 1, 0
    lattice = (rows % row_step == 0) & ((columns - shift * (rows // row_step)) % step == 0)
    return lattice, int(row_step * step), f"{row_step}x{step}+{shift}"


def _random_mask(kind: str, shape: tuple, plane: tuple, random: Generator) -> np.ndarray:
    axes = (1,) if kind == "random lines" else plane
    size = [n if axis in axes else 1 for axis, n in enumerate(shape)]
    mask = random.random(size) < random.uniform(0.4, 0.97)
    mask[tuple(n // 2 for n in size)] = True
    mask[np.ix_(*[[0, -1]] * 3)] = True  # or the mask might pass for partial Fourier or a shutter
    return np.broadcast_to(mask, shape).copy()


def _partial(k: np.ndarray, mask: np.ndarray, random: Generator) -> np.ndarray:
    """All but a fifth to a third of one axis, on either side, up to a line that is sampled."""
    k = k * random.choice([-1, 1])
    first = k.min() + np.ptp(k) * random.uniform(0.2, 0.33)
    first = k[mask & (k >= first)].min()
    return k >= (first if first < 0 else k.min())  # it must reach past the centre


def _block(
    k: np.ndarray, plane: tuple, least: np.ndarray, random: Generator
) -> tuple[np.ndarray, str]:
    form = str(random.choice(["lines", "lines", "block", "disc"]))
    sizes = np.maximum(least, [max(1, round(n * random.uniform(0.2, 0.35))) for n in k.shape[1:]])
    inside = [np.abs((k[axis] + 0.5) / (sizes[axis] / 2)) for axis in range(3)]
    if form == "lines":
        return inside[1] < 1, "central lines"
    if form == "disc" and not least.any():
        return np.hypot(*(inside[axis] for axis in plane)) < 1.2, "a central disc"
    axes = range(3) if plane == (0, 1) and not least.any() and random.random() < 0.3 else plane
    return np.all([inside[axis] < 1 for axis in axes], axis=0), "a central block"


def _whole_or_absent(mask: np.ndarray, block: np.ndarray) -> bool:
    """Whether each line of the image holds all of its own part of the block."""
    return not (block & ~mask)[mask.any(axis=2)].any()


def random_trajectory(kind: str, shape: tuple, dense: bool, random: Generator) -> Trajectory:
    """A `dense` one has a centre from which coil maps can be estimated."""
    side, factor = max(shape), random.uniform(1, 1.5 if dense else 3)
    along = (np.arange(2 * side) - side + 0.5) / (2 * side)
    radius = along[-1]
    if kind == "3D radial":
        count = round(side * side / factor)
        z = (np.arange(count) + 0.5) / count
        turn = np.sqrt(1 - z**2) * np.exp(2j * np.pi * 0.618034 * np.arange(count))
        k = along[:, None] * np.stack([turn.real, turn.imag, z], axis=1)[:, None]
        weights, area = np.sum(k**2, axis=2), 4 / 3 * np.pi * radius**3
    else:
        plane = _plane(kind, along, factor, random)
        k, area = np.stack([plane.real, plane.imag], axis=2), np.pi * radius**2
        weights = np.abs(plane) + 0.1 / side
    if kind == "stack of stars":
        kz = (np.arange(shape[0]) - shape[0] // 2) / shape[0]
        k = np.concatenate([np.insert(k, 2, height, axis=2) for height in kz])
        weights = np.tile(weights, (shape[0], 1))
    if random.random() < 0.25:
        return Trajectory(kind, k.astype(np.float32), None, area)
    return Trajectory(f"{kind} with weights", k.astype(np.float32), weights.astype("f4"), area)


def _plane(kind: str, along: np.ndarray, factor: float, random: Generator) -> np.ndarray:
    """kx + i ky, (readout, sample), in the disc that a spoke `along` spans."""
    side, radius = len(along) // 2, along[-1]
    count = 2 * round(0.75 * side / factor) + 1
    if kind == "spiral":
        time = np.linspace(0, 1, 6 * side)
        arm = radius * time * np.exp(2j * np.pi * time * side / 2 / (12 * factor))
        return np.outer(np.exp(2j * np.pi * np.arange(12) / 12), arm)
    if kind == "scattered":
        size = (count, len(along))
        return radius * random.random(size) ** 0.8 * np.exp(2j * np.pi * random.random(size))
    return np.outer(np.exp(1j * np.pi * (np.arange(count) / count + random.random())), along)
