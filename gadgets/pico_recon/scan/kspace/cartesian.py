"""Cartesian readouts to k-space: placing, averaging, and removing readout oversampling."""

import numpy as np
import scipy.fft

from ...base import pacing
from ...base.arrays import Array
from ...base.errors import InputError
from ...base.limits import MATRIX, check
from ...base.notices import Code, Notice
from ...encoding.frame import (
    cartesian_kspace,
    check_size,
    kspace_of_whole_lines,
    without_chance_zeros,
)
from ...encoding.interface import KSpace
from ...encoding.outline import lines_with_gaps
from ..echoes import Echo
from ..header import STEPS, EncodingSpace, Limit
from ..readout import Readout
from .geometry import Geometry

_LINES_AT_ONCE = 256
# Empirical: the lines may stop short of the centre by the encoded matrix over this.
_CENTRE_MARGIN_DIVISOR = 8


def seen_matrix(readouts: list[Readout]) -> tuple[int, ...]:
    """The matrix (z, y, x) that the readouts themselves show."""
    lines = np.array([readout.line for readout in readouts])
    sizes = []
    for steps in map(np.unique, lines.T):
        step = int(np.gcd.reduce(steps - steps[0]))
        sizes.append(int(steps[-1] // step + 1) * step if step else 1)
    return (*sizes, max(readout.data[:, readout.kept].shape[1] for readout in readouts))


def grid_readouts(
    readouts: list[Readout],
    space: EncodingSpace,
    geometry: Geometry,
    stretch: float,
    warnings: list[Notice],
    times: Array | None = None,
) -> KSpace:
    """Average the readouts onto the grid. A finer grid than was encoded keeps the intensity.

    `stretch` is the field of view of the readouts over the header's, from `readout_stretch`.
    `times` (readout,) are those of the echoes.
    """
    wide = max(1, round(geometry.grid[2] * stretch))
    check("the length of a readout on the grid", wide, 4 * MATRIX)
    narrow = min(wide, geometry.image.matrix[2])
    check_size((*geometry.grid[:2], narrow), len(readouts[0].data), cartesian=True)
    z, z_limits = _rows(readouts, space, geometry, 0, warnings)
    y, y_limits = _rows(readouts, space, geometry, 1, warnings)
    nz, ny, _ = geometry.grid
    inside = (z >= 0) & (z < nz) & (y >= 0) & (y < ny)
    if not inside.all():
        text = f"{np.count_nonzero(~inside)} lines lie outside the matrix and are left out"
        warnings.append(Notice(Code.SAMPLES_LEFT_OUT, text))
    echoes = [Echo.of(readout) for readout, keep in zip(readouts, inside, strict=True) if keep]
    places, line_of = np.unique((z * ny + y)[inside], return_inverse=True)
    lines, count, noise = _sum_lines(echoes, line_of, len(places), wide, warnings)
    if times is not None:
        times = (np.bincount(line_of, times[inside]) / np.bincount(line_of))[:, None]

    used = count.any(axis=1)
    if not used.any():
        raise InputError("the data are all zero; check the converter and the receive channels")
    if not used.all():
        lines, count, noise, places = lines[:, used], count[used], noise[used], places[used]
        times = None if times is None else times[used]
    gain = max(
        1.0, float(np.prod(np.maximum(np.divide(geometry.grid, geometry.encoded.matrix), 1)))
    )
    share = np.where(count > 0, 1 / np.maximum(count, 1), 0)
    variance = (gain * noise * share**2).astype(np.float32)
    lines *= (np.sqrt(gain) * share).astype(np.float32)
    where = np.zeros(geometry.grid[:2], bool)
    where.flat[places] = True
    limits = (z_limits, y_limits, None)
    # Cropping mixes the samples of a line, so it needs lines without gaps.
    if narrow < wide and not lines_with_gaps(count > 0, where).any():
        lines, variance = _remove_oversampling(lines, variance, narrow)
        return kspace_of_whole_lines(lines, variance, where, limits, times)
    return cartesian_kspace(lines, variance, where, limits, times)


def _rows(
    readouts: list[Readout],
    space: EncodingSpace,
    geometry: Geometry,
    axis: int,
    warnings: list[Notice],
) -> tuple[Array, tuple[int, int] | None]:
    """Each readout's index along z or y, and the header's limits as such indices."""
    steps = np.array([readout.line[axis] for readout in readouts])
    size, encoded = geometry.grid[axis], geometry.encoded.matrix[axis]
    if size == 1:
        return np.zeros_like(steps), None
    limit = space.limits.get(STEPS[axis])
    first, last = int(steps.min()), int(steps.max())
    centre = limit.centre if limit else None
    if centre is None or not first < centre <= last:
        strongest = int(steps[np.argmax([np.abs(r.data).max(initial=0) for r in readouts])])
        gap = int(np.diff(np.unique(steps)).max(initial=1))
        centre = encoded // 2 if abs(strongest - encoded // 2) < max(2, gap) else strongest
        text = (
            f"the header's encodingLimits give no centre for {'zy'[axis]}; line {centre} is taken"
        )
        warnings.append(Notice(Code.HEADER_INCOMPLETE, text))
    margin = encoded // _CENTRE_MARGIN_DIVISOR
    if not first - margin <= centre <= last + margin:
        raise InputError("the lines do not reach the centre of k-space")
    offset = size // 2 - centre
    shift = _shift_to_fit(first + offset, last + 1 + offset, size)
    if abs(shift) > 1:
        text = f"lines lie outside the encoded matrix; k-space is moved by {shift} to fit"
        warnings.append(Notice(Code.KSPACE_MOVED, text))
    offset += shift
    return steps + offset, _shifted(limit, offset)


def _shifted(limit: Limit | None, offset: int) -> tuple[int, int] | None:
    return None if limit is None else (limit.first + offset, limit.last + offset)


def _shift_to_fit(start: int, stop: int, size: int) -> int:
    """The shift that brings a range inside the grid, if one does. It only adds a phase ramp."""
    return 0 if stop - start > size else max(0, -start) - max(0, stop - size)


def _sum_lines(
    echoes: list[Echo], line_of: Array, lines: int, size: int, warnings: list[Notice]
) -> tuple[Array, Array, Array]:
    """The sum (channel, line, x) of the readouts; their number and its variance, each (line, x)."""
    if not echoes:
        raise InputError("no line lies inside the encoded matrix")
    start, stop = min(e.start for e in echoes), max(e.stop for e in echoes)
    origin = size // 2 + _shift_to_fit(start + size // 2, stop + size // 2, size)
    if stop - start > size + 1:
        text = "the readouts are longer than the matrix; their ends are left out"
        warnings.append(Notice(Code.SAMPLES_LEFT_OUT, text))
    total = np.zeros((len(echoes[0].data), lines, size), np.complex64)
    nonzero = np.zeros((len(echoes), size), bool)
    variances = np.ones((len(echoes), size), np.float32)
    for index, (echo, line) in enumerate(zip(echoes, line_of, strict=True)):
        low, high = max(0, origin + echo.start), min(size, origin + echo.stop)
        if low < high:
            part = slice(low - origin - echo.start, high - origin - echo.start)
            samples = echo.data[:, part]
            if echo.variance is not None:
                variances[index, low:high] = echo.variance[part]
            total[:, line, low:high] += samples
            nonzero[index, low:high] = samples.any(axis=0)
    count, noise = np.zeros((2, lines, size), np.float32)
    measured = without_chance_zeros(nonzero, (echo.data for echo in echoes))
    for line, acquired, variance in zip(line_of, measured, variances, strict=True):
        count[line] += acquired
        noise[line] += acquired * variance
    return total, count, noise


def _remove_oversampling(lines: Array, variance: Array, size: int) -> tuple[Array, Array]:
    """Crop the field of view along x. Each line keeps its mean variance, which sets the map."""
    wide = lines.shape[2]
    keep = np.fft.ifftshift(np.arange(size) - size // 2)
    cropped = np.empty((*lines.shape[:2], size), np.complex64)
    for start in range(0, lines.shape[1], _LINES_AT_ONCE):
        pacing.checkpoint()
        part = slice(start, start + _LINES_AT_ONCE)
        image = scipy.fft.ifft(np.fft.ifftshift(lines[:, part], -1), norm="ortho")
        cropped[:, part] = np.fft.fftshift(scipy.fft.fft(image[..., keep], norm="ortho"), -1)
    edges = np.arange(size + 1) * wide / size
    cells = np.arange(wide)[:, None]
    overlap = np.clip(np.minimum(cells + 1, edges[1:]) - np.maximum(cells, edges[:-1]), 0, None)
    return cropped, (variance @ (overlap * size / wide)).astype(np.float32)
