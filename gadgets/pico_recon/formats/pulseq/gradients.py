"""The gradients of one block of a sequence, as straight lines between their corners."""

from typing import Any

import numpy as np

from ...base.arrays import Array


class BlockGradients:
    """Times are in seconds from the start of the block, and the last axis is (x, y, z)."""

    def __init__(self, block: Any) -> None:
        events = (block.gx, block.gy, block.gz)
        self._corners = {n: _corners(event) for n, event in enumerate(events) if event is not None}

    def at(self, time: float) -> Array:
        """In Hz/m."""
        values = np.zeros(3)
        for axis, corners in self._corners.items():
            values[axis] = np.interp(time, *corners, left=0, right=0)
        return values

    def area(self, times: Array) -> Array:
        """(time, 3) in 1/m: the integral from the start of the block."""
        areas = np.zeros((len(times), 3))
        for axis, (corners, values) in self._corners.items():
            pieces = (corners[1:] - corners[:-1]) * (values[1:] + values[:-1]) / 2
            before = np.concatenate([[0], pieces.cumsum()])
            within = times.clip(corners[0], corners[-1])
            last = corners.searchsorted(within, "right") - 1
            mean = (values[last] + np.interp(within, corners, values)) / 2
            areas[:, axis] = before[last] + mean * (within - corners[last])
        return areas


def _corners(event: Any) -> tuple[Array, Array]:
    if event.type == "trap":
        times = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
        values = event.amplitude * np.array([0.0, 1, 1, 0])
    elif event.time_id > 0:
        times, values = event.tt, event.waveform
    else:  # the samples lie inside the raster's steps, and the two ends are stated apart
        times = np.concatenate([[0], event.tt, [event.tt[-1] + event.tt[0]]])
        values = np.concatenate([[event.first], event.waveform, [event.last]])
    if not (np.diff(times) >= 0).all():
        raise ValueError("a gradient runs backwards in time")
    return event.delay + times, values.astype(float)
