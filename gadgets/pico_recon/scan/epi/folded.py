"""The coil images in which a ghost is sought: those of each direction, and of the calibration.

Lines that are R apart give an image of 1 / R of the view, in which R voxels fold onto each other.
Positions are in fields of view, from the middle. A volume is seen through its central partition.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ...base.arrays import Array, centred_range
from ...encoding.cartesian import CartesianSampling
from ...encoding.interface import KSpace
from ...encoding.view import View
from ..readout import REVERSED, Readout

_REACH = 48  # lines on each side of the centre; those beyond cost time and hold little signal


@dataclass(frozen=True)
class Reference:
    """A frame's calibration data."""

    kspace: KSpace
    view: View
    width: float  # the field of view of the frame's readouts, over that of its grid


class Lattice:
    """A frame's lines at their usual step along y, each once, in rising order."""

    def __init__(self, readouts: list[Readout]) -> None:
        partition, centre = max(readouts, key=lambda r: np.abs(r.data[:, r.kept]).max()).line
        by_row = {r.line[1]: r for r in reversed(readouts) if r.line[0] == partition}
        rows = np.array(sorted(by_row))
        self.step = _commonest(np.diff(rows)) if len(rows) > 1 else 1
        rows = rows[np.abs(rows - centre) <= _REACH * self.step]
        rows = rows[rows % self.step == _commonest(rows % self.step)]
        self.lines = [by_row[row] for row in rows]
        self._is_reversed = np.array([line.has(REVERSED) for line in self.lines])
        used = set(self.lines)
        arrived = np.array([readout.line[1] for readout in readouts if readout in used])
        # A shot runs one way along y, so a step back begins the next.
        steps = np.sign(np.diff(arrived))
        shots = np.concatenate([[0], np.cumsum(steps != np.sign(steps.sum() + 0.5))])
        self.shots: Array = shots[np.argsort(arrived)]
        self._places = (rows - rows[0]) // self.step
        height = int(self._places[-1]) + 1
        self._positions = centred_range(height) / (height * self.step)
        self._along_y = _tapered_transform(self._positions, rows - centre)

    def alternates(self, apart: Array | None = None) -> bool:
        """Whether every other line is `apart`. Half a turn of those then only moves the image."""
        apart = self._is_reversed if apart is None else apart
        return len(set((self._places + apart) % 2)) == 1

    def images(self, to_profiles: Array, apart: Array | None = None) -> tuple[Array, float]:
        """(2, x, y, coil), and the most noise that a voxel can have in all its coils.

        The second image is that of the lines `apart` (line,), by default the reversed ones, and the
        first that of the others. `to_profiles` is (direction, sample, x).
        """
        apart = self._is_reversed if apart is None else apart
        profiles = np.stack(
            [
                line.data[:, line.kept] @ to_profiles[int(line.has(REVERSED)), line.kept]
                for line in self.lines
            ]
        ).astype(np.complex128)
        images = [
            np.tensordot(self._along_y[:, chosen], profiles[chosen], 1).transpose(2, 0, 1)
            for chosen in (~apart, apart)
        ]
        weakest_line = np.sum(np.abs(profiles) ** 2, axis=1).mean(axis=1).min()
        return np.stack(images), float(weakest_line * np.sum(np.abs(self._along_y[0]) ** 2))

    def patterns(self, reference: Reference, width: int) -> Array | None:
        """The calibration's coil signals (x, y, fold, coil), or None if it shows none."""
        sampling, data = reference.kspace.sampling, reference.kspace.data
        if not isinstance(sampling, CartesianSampling) or not data.any():
            return None
        block = data.new_zeros((len(data), *sampling.shape))
        block[:, torch.from_numpy(sampling.mask).expand(sampling.shape)] = data
        kspace = reference.view.on_image_axes(block).numpy()
        strengths = np.abs(kspace).max(axis=(0, 3))
        partition, centre = np.unravel_index(strengths.argmax(), strengths.shape)
        kspace = kspace[:, partition].astype(np.complex128)
        _, zoom_y, zoom_x = reference.view.zoom
        x = centred_range(width) / width * reference.width * zoom_x
        along_x = np.exp(2j * np.pi * np.outer(x, centred_range(kspace.shape[2])))
        along_x[np.abs(x) > 0.5] = 0
        y = (self._positions[:, None] + np.arange(self.step) / self.step + 0.5) % 1 - 0.5
        along_y = _tapered_transform(y.ravel() * zoom_y, np.arange(kspace.shape[1]) - centre)
        patterns: Array = along_y @ (kspace @ along_x.T).T
        return patterns.reshape(width, *y.shape, len(data))


def _tapered_transform(positions: Array, frequencies: Array) -> Array:
    """The inverse DFT (position, frequency). The taper keeps ringing out of empty voxels."""
    taper = np.cos(np.pi / 2 * frequencies / (np.abs(frequencies).max() + 1))
    return np.asarray(taper * np.exp(2j * np.pi * np.outer(positions, frequencies)))


def _commonest(values: Array) -> int:
    return int(np.bincount(values).argmax())
