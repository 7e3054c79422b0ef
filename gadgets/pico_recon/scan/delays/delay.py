"""A gradient delay, and what it does to a trajectory.

A sample truly lies at k − S k̇, where k̇ is the step to the next sample and S is the symmetric matrix
of the delays. That is the model of RING (Rosenzweig et al., 2019). The sample also has the phase
p·n, where n is the direction of k̇. That comes from eddy currents and from a view off centre.

The correction moves the trajectory, and turns all the channels of a sample by one phase. So the
noise stays as it was measured, and the maps are those of the image along the moved trajectory.
"""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.notices import Notices


@dataclass(frozen=True)
class Line:
    """One readout."""

    data: Array  # (channel, sample)
    k: Array  # (sample, axis): x, y and perhaps z, in cycles per mm

    def velocity(self) -> Array:
        """k̇ (sample, axis)."""
        return np.asarray(np.gradient(self.k, axis=0)) if len(self.k) > 1 else 0 * self.k


@dataclass(frozen=True)
class Delay:
    matrix: Array  # S (axis, axis), in samples; positive for a gradient that is late
    phase: Array  # p (axis,), in radians
    error: float = 0.0  # the standard error of S n, in samples, as a root mean square over n
    warnings: Notices = ()

    @property
    def terms(self) -> tuple[float, ...]:
        """Of S: xx, yy and xy, and in 3D also zz, xz and yz."""
        places = [(0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2)]
        return tuple(float(self.matrix[p]) for p in places if max(p) < len(self.matrix))

    def distance(self, other: "Delay") -> float:
        """Between a spoke under this delay and under the other, measured as `error` is."""
        return float(np.linalg.norm(self.matrix - other.matrix) / np.sqrt(len(self.matrix)))

    def corrected(self, line: Line) -> Line:
        axes = len(self.matrix)
        k, velocity = line.k.copy(), line.velocity()[:, :axes]
        k[:, :axes] -= velocity @ self.matrix
        speed = np.linalg.norm(velocity, axis=1)
        phase = velocity @ self.phase / np.where(speed > 0, speed, 1)
        return Line(line.data * np.exp(-1j * phase).astype(np.complex64), k)
