"""Simulated simultaneous multi-slice scans, in the forms in which they reach us."""

import copy
from dataclasses import dataclass

import ismrmrd
import numpy as np
from ismrmrd import xsd

from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of

GAP = 5.0  # mm between neighbouring slices


def head(coils, slices, shape):
    """Coil maps (coil, slice, y, x) and images (slice, y, x), of the middle of a volume."""
    margin = slices // 3 + 1
    volume = (slices + 2 * margin, *shape)
    return loop_coils(coils, volume)[:, margin:-margin], phantom(volume)[margin:-margin]


def moved(images, shift):
    """Along y, by `shift` fields of view."""
    ramp = np.exp(-2j * np.pi * shift * np.fft.fftfreq(images.shape[-2], 1 / images.shape[-2]))
    return np.fft.ifft(np.fft.fft(images, axis=-2) * ramp[:, None], axis=-2)


@dataclass
class Multiband:
    """`coil_images` are (coil, slice, y, x), with the slices from the lowest."""

    coil_images: np.ndarray
    factor: int
    shift: float
    acceleration: int = 1
    is_epi: bool = False
    first_line: int = 0
    still: int = 0  # the slice of a group that is not moved
    counters: list | None = None  # of each slice

    def alone(self, lines=None, shifted=False, acceleration=1, flagged=True):
        """Each slice's single-band readouts: the central `lines`, or all."""
        readouts, centre = [], self.coil_images.shape[2] // 2
        for n in range(self.coil_images.shape[1]):
            images = self._moved(n) if shifted else self.coil_images[:, n]
            for readout in self._shot(images, n, acceleration).acquisitions:
                if (
                    lines is None
                    or abs(readout.idx.kspace_encode_step_1 + 0.5 - centre) < lines / 2
                ):
                    readouts.append(readout)
                    if flagged:
                        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        return readouts

    def together(self, repetitions=1):
        """Each group's readouts, with the counter and the position of its lowest slice."""
        slices, volume = self.coil_images.shape[1], []
        for lowest in range(self._groups):
            images = sum(self._moved(n) for n in range(lowest, slices, self._groups))
            volume += self._shot(images, lowest, self.acceleration).acquisitions
        return [copy_of(a, repetition=n) for n in range(repetitions) for a in volume]

    def scan(self, readouts, stated=True):
        """With ISMRMRD's `multiband` element if it is `stated`."""
        shot = self._shot(self.coil_images[:, 0], 0, self.acceleration)
        header = copy.deepcopy(shot.repeated(self.coil_images.shape[1], "slice").header)
        if stated:
            header.encoding[0].parallelImaging.multiband = xsd.multibandType(
                spacing=[xsd.multibandSpacingType(dZ=[GAP * self._groups])],
                deltaKz=0.0,
                multiband_factor=self.factor,
                calibration=xsd.multibandCalibrationType.SEPARABLE2_D,
                calibration_encoding=0,
            )
        return RawScan(header, readouts)

    @property
    def _groups(self):
        return self.coil_images.shape[1] // self.factor

    def _moved(self, n):
        return moved(self.coil_images[:, n], (n // self._groups - self.still) * self.shift)

    def _shot(self, images, n, acceleration):
        if self.is_epi:
            scan = epi_scan(images, acceleration, 1, self.first_line, delay=1.5, phase_error=0.3)
        else:
            lines = np.arange(images.shape[1])
            mask = ((lines - len(lines) // 2) % acceleration == 0) & (lines >= self.first_line)
            scan = cartesian_scan(on_grid(images), mask, acceleration=(1, acceleration))
        for readout in scan.acquisitions:
            readout.idx.slice = self.counters[n] if self.counters else n
            readout.position[2] = GAP * n
        return scan
