"""The phase that CAIPI's blips leave on a group of slices away from the isocentre.

The blips step kz through a sawtooth of N values, so a slice at z gets exp(-2πi kz z) on each line.
The part that differs between the slices is their shift. The rest is common to them, repeats after
N acquired lines, and makes ghosts unless the sequence takes it out of the receiver's phase. No
header says whether it did, or where the sawtooth starts, so the N phases come from the data:

    w = argmin ‖Σ_m w_m r_m‖²

r_m is what the coil maps leave of the image of every N-th line from line m.

The single-band lines must be free of that phase.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, centred_range, power
from .slice_shift import FoldedVoxels, Shift, by_chance, outside_the_span

_LONGEST_SAWTOOTH = 8  # lines
# Errors of the coil maps can be fitted a little too, so the phases must remove this much misfit.
_CLEARLY = 0.25


def blip_correction(
    folded: FoldedVoxels, maps: Tensor, plain: Shift, steps: Sequence[float]
) -> Array | None:
    """Factors (line,) of modulus 1, if with one of the `steps` they fit better than `plain`."""
    x, columns, noise = folded.columns()
    count, height, spacing = maps.shape[1], maps.shape[-2], folded.spacing
    # The phases move signal along y, so the voxels must not be the bright ones alone.
    y, lines = np.random.default_rng(0).integers(height, size=len(x)), centred_range(height)
    waves = np.exp(2j * np.pi * np.outer(y, lines) / height) / height
    spectra = torch.fft.fftshift(torch.fft.fft(columns), -1)
    terms = spectra * torch.from_numpy(waves).to(spectra)[:, None]  # each line's part of a voxel

    def misfit(shift: Shift, period: int) -> tuple[Array, Array]:
        """The power (voxel,) that is left beyond noise, and the factors that leave it."""
        teeth = np.eye(period, dtype=np.complex64)[lines // spacing % period]
        images = terms @ torch.from_numpy(teeth)
        left, free = outside_the_span(images, (y, x), maps, shift.of_slices(count), spacing)
        phases = _cancelling(left.flatten(0, 1).numpy())
        return power(left @ torch.from_numpy(phases)).sum(1).numpy() - noise * free, teeth @ phases

    without, _ = misfit(plain, 1)
    periods = {step: Fraction(step * spacing).limit_denominator(1000).denominator for step in steps}
    fits = [misfit(Shift(step), n) for step, n in periods.items() if 1 < n <= _LONGEST_SAWTOOTH]
    least, factors = min(fits, key=lambda fit: fit[0].sum(), default=(without, None))
    gain = without - least
    return factors if gain.sum() > max(by_chance(gain), _CLEARLY * without.sum()) else None


def _cancelling(residuals: Array) -> Array:
    """The phases (tooth,) with which the columns of `residuals` cancel. The first is 0."""
    lengths = np.linalg.norm(residuals, axis=0)
    unit = residuals.astype(complex) / np.where(lengths > 0, lengths, 1)
    angles = np.angle(np.linalg.eigh(unit.conj().T @ unit)[1][:, 0])
    return np.asarray(np.exp(1j * (angles - angles[0])), np.complex64)
