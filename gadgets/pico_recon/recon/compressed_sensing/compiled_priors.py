"""The prox of `tv.py` and of `wavelet.py` as compiled loops. Those files explain them.

The first four arguments of each are the `FlatArrays` of `solvers/prox.py`, and `runs` are the
tables of `neighbours.py`.
"""

import numpy as np

from ...base.arrays import Array
from ...base.compiled import compiled, inlined

Real = np.float32

_TINY = np.finfo(np.float32).tiny
_ONE = np.float32(1)


@compiled
def total_variation(
    targets: Array,
    duals: Array,
    work: Array,
    results: Array,
    radii: Array,
    runs: Array,
    step: Real,
    projections: int,
) -> None:
    """`radii` (axis, voxel) and `runs` hold an entry for each axis, as the duals do."""
    for n in range(len(targets)):
        for projection in range(projections + 1):
            _take_apart(targets[n], work)
            for axis in range(len(runs)):
                for part in range(2):
                    _add_divergence(work[part], duals[axis, n, part], runs[axis])
            if projection < projections:
                for axis in range(len(runs)):
                    _ascend(duals[axis, n], work, radii[axis], runs[axis], step)
        _join(work, results[n])


@inlined
def _add_divergence(image: Array, dual: Array, runs: Array) -> None:
    for run in range(len(runs)):
        here, there, length = runs[run, 0], runs[run, 1], runs[run, 2]
        for i in range(length):
            image[there + i] += dual[there + i] - dual[here + i]


@inlined
def _ascend(dual: Array, image: Array, radii: Array, runs: Array, step: Real) -> None:
    """dual = the projection of dual + step ∇ image, along one axis."""
    p, q, x, y = dual[0], dual[1], image[0], image[1]
    for run in range(len(runs)):
        first, neighbour, length = runs[run, 0], runs[run, 1], runs[run, 2]
        for i in range(length):
            here, there = first + i, neighbour + i
            real = p[here] + step * (x[there] - x[here])
            imaginary = q[here] + step * (y[there] - y[here])
            p[here], q[here] = _onto_disc(real, imaginary, radii[here])


@compiled
def wavelet(
    targets: Array,
    duals: Array,
    work: Array,
    results: Array,
    radii: Array,
    runs: Array,
    splits: Array,
    support: Array,
) -> None:
    """`radii` is (band,). A row of `splits` has two bands, and the number of a table of `runs`.

    Each row splits its first band into differences, which stay there, and sums.
    """
    voxels = len(support)
    for n in range(len(targets)):
        image = duals[0, n]
        _take_apart(targets[n], image)
        for part in range(2):
            for k in range(voxels):
                image[part, k] *= support[k]
            for row in range(len(splits)):
                differences, sums = duals[splits[row, 0], n, part], duals[splits[row, 1], n, part]
                _split(differences, sums, runs[splits[row, 2]], work[0])
        for band in range(len(radii)):
            _project(duals[band, n, 0], duals[band, n, 1], radii[band])
        _take_apart(targets[n], work)
        for part in range(2):
            for row in range(len(splits) - 1, -1, -1):
                differences, sums = duals[splits[row, 0], n, part], duals[splits[row, 1], n, part]
                _merge(differences, sums, runs[splits[row, 2]])
            for k in range(voxels):
                work[part, k] = (work[part, k] - image[part, k]) * support[k]
        _join(work, results[n])


@inlined
def _split(differences: Array, sums: Array, runs: Array, image: Array) -> None:
    for k in range(len(image)):
        image[k] = differences[k]
    for run in range(len(runs)):
        here, there, length = runs[run, 0], runs[run, 1], runs[run, 2]
        for i in range(length):
            sums[here + i] = image[here + i] + image[there + i]
            differences[here + i] = image[here + i] - image[there + i]


@inlined
def _merge(differences: Array, sums: Array, runs: Array) -> None:
    """The inverse of `_split`. It overwrites the sums."""
    quarter = np.float32(0.25)
    for k in range(len(sums)):
        d, s = differences[k], sums[k]
        differences[k], sums[k] = quarter * (s + d), quarter * (s - d)
    for run in range(len(runs)):
        here, there, length = runs[run, 0], runs[run, 1], runs[run, 2]
        for i in range(length):
            differences[there + i] += sums[here + i]


@inlined
def _project(real: Array, imaginary: Array, radius: Real) -> None:
    for k in range(len(real)):
        real[k], imaginary[k] = _onto_disc(real[k], imaginary[k], radius)


@inlined
def _onto_disc(real: Real, imaginary: Real, radius: Real) -> tuple[Real, Real]:
    shrinkage = min(_ONE, radius / np.sqrt(real * real + imaginary * imaginary + _TINY))
    return real * shrinkage, imaginary * shrinkage


@inlined
def _take_apart(image: Array, parts: Array) -> None:
    for k in range(len(image)):
        parts[0, k], parts[1, k] = image[k].real, image[k].imag


@inlined
def _join(parts: Array, image: Array) -> None:
    for k in range(len(image)):
        image[k] = complex(parts[0, k], parts[1, k])
