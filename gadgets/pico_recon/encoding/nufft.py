"""Non-uniform Fourier sums on the host, by the FINUFFT library.

    samples_j = Σ_r grid_r exp(-2πi k_j·r),    and its adjoint

It takes the place of the paper's Kaiser-Bessel NUFFT. On a GPU, `gridding` does the sums in 2D.
"""

import numpy as np

from ..base import pacing
from ..base.arrays import Array, Shape
from ..base.platforms import check_can_load_finufft

# For each voxel along an axis, rounding k to float32 adds an error of 6e-8. This is 16 times that.
_SINGLE_PRECISION_ERROR = 1e-6


class Nufft:
    """Unscaled sums between a centred grid (z, y, x) and points `k` (sample, 3), as complex64.

    `k` is (kz, ky, kx) in cycles per voxel. Only one thread may use an instance at a time.
    """

    def __init__(self, k: Array, shape: Shape, accuracy: float = 1e-5) -> None:
        check_can_load_finufft()
        import finufft

        self._shape = shape
        axes = [axis for axis in range(3) if shape[axis] > 1]
        self._modes = tuple(shape[axis] for axis in axes)
        single_is_enough = _SINGLE_PRECISION_ERROR * max(shape) < accuracy
        real, self._complex = (
            ("float32", "complex64") if single_is_enough else ("float64", "complex128")
        )
        # Threads would add in a varying order, and one seed must give one result.
        self._plan = finufft.Plan(
            1, self._modes, eps=accuracy, isign=1, nthreads=1, dtype=self._complex
        )
        self._plan.setpts(*[2 * np.pi * k[:, axis].astype(real) for axis in axes])

    def to_grid(self, samples: Array) -> Array:
        """Σ_k samples · exp(+2πi k·r): (sample,) to (z, y, x)."""
        pacing.checkpoint()
        grid: Array = self._plan.execute(np.ascontiguousarray(samples, self._complex))
        return grid.reshape(self._shape).astype(np.complex64)

    def to_samples(self, grid: Array) -> Array:
        """Σ_r grid · exp(-2πi k·r): (z, y, x) to (sample,)."""
        pacing.checkpoint()
        modes = np.ascontiguousarray(grid, self._complex).reshape(self._modes)
        samples: Array = self._plan.execute_adjoint(modes)
        return samples.astype(np.complex64)
