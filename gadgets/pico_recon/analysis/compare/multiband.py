"""A multiband scan, from slices that were acquired one at a time.

    b = Σ_p phase[p] · b_p

That sum holds the noise of every slice, where a multiband scan has that of one acquisition. Its
sampling says so, which keeps g and the checks of the fit true. `as_one_acquisition` and
`surplus_noise_power` then take the surplus out of the maps and the image error.
"""

import dataclasses
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch

from ...base.arrays import Array
from ...base.errors import InputError
from ...calibration.slice_shift import as_fraction, regular_lines
from ...encoding.cartesian import CartesianSampling
from ...encoding.frame import Frame, simultaneous
from ...encoding.interface import KSpace
from ...encoding.slices import caipi
from ...formats.output import SAME_DIRECTION, SAME_PLACE, FrameLabel
from ...recon.results import MapsResult
from .patterns import FullScan, Pattern


@dataclass(frozen=True)
class Multiband:
    """The chosen slice and others, excited together, each sampled as `in_plane`."""

    in_plane: Pattern
    slices: int
    shift: float | None  # in fields of view; None spaces the slices evenly between the aliases

    @property
    def name(self) -> str:
        name = f"{self.in_plane.name} MB{self.slices}"
        return name if self.shift is None else f"{name} shift {shift_text(self.shift)}"

    @property
    def factor(self) -> float:
        return self.in_plane.factor

    def frame(self, full: FullScan) -> Frame:
        own = full.frame.kspace.sampling
        if not isinstance(own, CartesianSampling) or own.shape[0] > 1:
            raise InputError("--multiband needs a 2D Cartesian scan")
        group = _group(full, self.slices)
        if any(one.kspace.sampling.identity != own.identity for one in group):
            raise InputError("the slices differ in their sampling, so they cannot be summed")
        parts = [self.in_plane.frame(dataclasses.replace(full, frame=one)).kspace for one in group]
        each = parts[0].sampling
        assert isinstance(each, CartesianSampling)
        sampling = CartesianSampling(
            each.shape, each.mask, self.slices * each.variance, each.limits
        )
        step = 1 / (self.slices * regular_lines(sampling)[0]) if self.shift is None else self.shift
        basis = caipi(sampling, [as_fraction(step) * number for number in range(self.slices)])
        data = torch.zeros_like(parts[0].data)
        for part, phases in zip(parts, basis.values, strict=True):
            data += part.data * torch.from_numpy(phases)
        kspace, chosen = KSpace(data, sampling), full.frame
        slices = [
            dataclasses.replace(
                one,
                kspace=kspace,
                calibration=one.calibration or one.kspace,
                noise=chosen.noise,
                relative_variance=chosen.relative_variance,
                basis=basis,
                # Its own place in the cache, beside the coil maps of the slice alone.
                calibration_id=(("multiband", self.slices), 0),
            )
            for one in group
        ]
        return simultaneous(slices)


def shift_text(shift: float) -> str:
    fraction = Fraction(as_fraction(shift)).limit_denominator()
    return min(str(fraction), f"{shift:.6g}", key=lambda text: len(text.replace("/", "")))


def _group(full: FullScan, count: int) -> list[Frame]:
    """By position, and as far apart as a scanner takes them: with G groups, every G-th slice."""
    parallel = [one for one in full.other_slices if _is_parallel(one[0], full.label)]
    normal = full.label.placement.axes[2]

    def place(one: tuple[FrameLabel, Frame]) -> tuple[int, int]:
        return round(float(one[0].placement.position @ normal) / SAME_PLACE), one[0].key.slice

    stack = [frame for _, frame in sorted([(full.label, full.frame), *parallel], key=place)]
    if len(stack) < count:
        raise InputError(
            f"--multiband {count} needs {count} parallel slices, and the scan has {len(stack)}"
        )
    groups, chosen = len(stack) // count, stack.index(full.frame)
    # Slices that fill no group are left out at the top, unless the chosen one is among them.
    first = max(chosen % groups, chosen - (count - 1) * groups)
    return stack[first::groups][:count]


def _is_parallel(one: FrameLabel, other: FrameLabel) -> bool:
    return one.series_offset == other.series_offset and bool(
        np.allclose(one.placement.axes, other.placement.axes, rtol=0, atol=SAME_DIRECTION)
    )


def as_one_acquisition(maps: MapsResult, summed: int) -> MapsResult:
    """From the maps of a sum of that many acquisitions."""
    if summed == 1:
        return maps
    gain = np.float32(summed**0.5)
    return dataclasses.replace(maps, noise=maps.noise / gain, snr=maps.snr * gain, covariance=None)


def surplus_noise_power(noise: Array, summed: int) -> float:
    """What the other slices' noise is expected to add to the squared error of a magnitude image.

    `noise` is the map of one acquisition, in the voxels that count.
    """
    return (summed - 1) * float(np.square(noise, dtype=np.float64).sum())
