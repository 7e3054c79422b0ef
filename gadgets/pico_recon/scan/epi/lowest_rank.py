"""The phase φ = a + b x between the two directions of EPI, from the imaging lines themselves.

Let F and B be the coil images of the forward and of the reversed lines, and I = F + exp(−iφ) B.
Without a ghost, a few neighbouring voxels share one pattern of coil signals, or are empty. A ghost
adds the pattern of another place. So φ is the line that gives the lowest rank, measured as

    Σ log det(1 + Iᴴ K⁻¹ I)

over small blocks I (coil, voxel). K = floor + A Aᴴ. With calibration lines, A holds the patterns of
the voxels that fold onto each other, and a block is one voxel. This is an addition to the paper.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ...base.arrays import Array, centred_range

_BLOCK = 4  # voxels along y, without calibration lines: few enough for the coils to change little
# Shares of a voxel's mean power. A good scan's own haze of ghosts reaches 3% in amplitude, and does
# not count towards the rank. A pattern below 10% is absent, as far as a ghost is concerned.
_FLOOR = 0.03**2
_ABSENT = 0.1**2
_ANGLES = 16  # values of φ that the search tries in each column
_SLOPES = 4  # that it tries for each cell by which the directions may be shifted along kx
_STEEPEST = np.pi / 4  # radians for each voxel: a shift by an eighth of the readout
_MOST_STEPS = 30  # of the refinement, which takes about ten
_SMALL_ANGLE = 0.02  # radians; a ghost of 1%, which is below the floor


@dataclass(frozen=True)
class Fit:
    constant: float  # a, in radians in the middle of the view
    slope: float  # b, in radians for each voxel
    rank: float  # the module's sum
    # How far the columns agree on this line, in standard deviations of an agreement by chance.
    evidence: float
    error: float  # the standard error of φ within the object, in radians
    # The share of the object's columns in which a pattern is absent, so that a ghost would show.
    room: float


class Rank:
    """The module's sum for one frame. Its matrices are steady + turning exp(−iφ) + the adjoint."""

    def __init__(self, images: Array, power: float, noise: float, patterns: Array | None) -> None:
        """`images` are F and B, (direction, x, y, coil), and `patterns` are A, (x, y, fold, coil).

        `power` is the mean over the voxels, and `noise` the most of it that can be noise.
        """
        _, width, height, coils = images.shape
        size = _BLOCK if patterns is None else 1
        images = images[:, :, : height - height % size] / np.sqrt(_FLOOR * power)
        blocks = np.concatenate(images.reshape(2, width, -1, size, coils), axis=2)
        gram = _products(blocks, blocks)
        if patterns is not None:  # K⁻¹ by Woodbury's identity
            patterns = patterns / np.sqrt(
                _FLOOR * np.vdot(patterns, patterns).real / (width * height)
            )
            shared = _products(patterns, blocks)
            among = _products(patterns, patterns) + np.eye(patterns.shape[2])
            gram -= _adjoint(shared) @ np.linalg.solve(among, shared)
        self._steady = gram[..., :size, :size] + gram[..., size:, size:] + np.eye(size)
        self._turning = gram[..., :size, size:]
        self._terms = np.stack([np.ones(width), centred_range(width) / width], axis=1)
        self._most_patterns = min(size, coils)
        # Noise alone stays below twice its mean power in most blocks.
        self._absent = 1 + size * (_ABSENT + 2 * noise / power) / _FLOOR

    def lowest(self) -> Fit:
        angles = 2 * np.pi * np.arange(_ANGLES) / _ANGLES
        table = np.stack([_log_det(self._matrices(np.array([angle]))) for angle in angles])
        weights = table.var(0)  # large in the columns that hold the object
        if not weights.any():
            return Fit(0.0, 0.0, float(table[0].sum()), evidence=0.0, error=np.inf, room=0.0)
        line = minimize(
            self._mean_and_gradient,
            self._best_line(table),
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": _MOST_STEPS},
        ).x
        phase = self._terms @ line
        matrices = self._matrices(phase)
        rank = float(_log_det(matrices).sum())
        weakest = np.linalg.eigvalsh(matrices)[..., -self._most_patterns]
        return Fit(
            constant=float(line[0]),
            slope=float(line[1]) / len(phase),
            rank=rank,
            evidence=float((table.mean(0).sum() - rank) / np.sqrt(weights.sum())),
            error=self._error(phase, weights),
            room=float(np.average(np.mean(weakest < self._absent, axis=1), weights=weights)),
        )

    def _matrices(self, phase: Array) -> Array:
        """(x, block, voxel, voxel), for the `phase` (x,)."""
        turned = self._turning * np.exp(-1j * phase)[:, None, None, None]
        return np.asarray(self._steady + turned + _adjoint(turned))

    def _derivatives(self, phase: Array) -> Array:
        """Of each column's share of the sum, by its phase."""
        trace = np.einsum("xbij,xbji->x", np.linalg.inv(self._matrices(phase)), self._turning)
        return np.asarray(2 * np.imag(trace * np.exp(-1j * phase)))

    def _mean_and_gradient(self, line: Array) -> tuple[float, Array]:
        phase = self._terms @ line
        mean = float(_log_det(self._matrices(phase)).mean())
        return mean, self._derivatives(phase) @ self._terms / len(phase)

    def _best_line(self, table: Array) -> Array:
        """The line through `table` (angle, x) with the lowest sum: a, and b times the width."""
        width = table.shape[1]
        reach = round(_STEEPEST * width * _SLOPES / (2 * np.pi))
        across = 2 * np.pi * np.arange(-reach, reach + 1) / _SLOPES
        rows = np.rint(np.outer(across, self._terms[:, 1]) * _ANGLES / (2 * np.pi)).astype(int)
        sums = [table[(rows + row) % _ANGLES, np.arange(width)].sum(1) for row in range(_ANGLES)]
        angle, slope = divmod(int(np.argmin(sums)), len(across))
        return np.array([2 * np.pi * angle / _ANGLES, across[slope]])

    def _error(self, phase: Array, weights: Array) -> float:
        """From the scatter of the columns about the line, by the sandwich estimator."""
        below, above = (self._derivatives(phase + side * _SMALL_ANGLE) for side in (-1, 1))
        hessian = self._terms.T * (above - below) / (2 * _SMALL_ANGLE) @ self._terms
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            return np.inf
        pulls = np.linalg.pinv(hessian) @ (self._terms.T * (above + below) / 2)
        variances = np.sum(self._terms @ (pulls @ pulls.T) * self._terms, axis=1)
        return float(np.sqrt(np.average(variances, weights=weights)))


def _products(left: Array, right: Array) -> Array:
    """The inner products (..., i, j) of the coil vectors (..., i, coil) and (..., j, coil)."""
    return np.asarray(left.conj() @ right.swapaxes(-1, -2))


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _log_det(matrices: Array) -> Array:
    """Summed over the blocks of each column."""
    return np.asarray(np.linalg.slogdet(matrices)[1].sum(axis=1))
