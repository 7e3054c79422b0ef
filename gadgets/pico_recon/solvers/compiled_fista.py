"""The bookkeeping of `fista.py` in one pass over the images, which are real (batch, value)."""

from ..base.arrays import Array
from ..base.compiled import compiled


@compiled
def step_products(
    sums: Array, images: Array, extrapolated: Array, previous: Array, start: Array, last_step: Array
) -> None:
    """It adds to `sums` (4, batch, lane), whose lanes let the CPU take many values at once."""
    lanes = sums.shape[2]
    for n in range(len(images)):
        squares, distances, downhill, onward = sums[0, n], sums[1, n], sums[2, n], sums[3, n]
        for first in range(0, images.shape[1], lanes):
            part = slice(first, first + lanes)
            x, y, before = images[n, part], extrapolated[n, part], previous[n, part]
            origin, last = start[n, part], last_step[n, part]
            for k in range(len(x)):
                step, distance = x[k] - y[k], x[k] - origin[k]
                squares[k] += step * step
                distances[k] += distance * distance
                downhill[k] += step * (x[k] - before[k])
                onward[k] += step * last[k]
                last[k] = step
