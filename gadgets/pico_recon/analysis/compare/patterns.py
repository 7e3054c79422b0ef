"""How a trial samples k-space. Each kind of sampling is a `Pattern`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...base.arrays import Array
from ...encoding.cartesian import CartesianSampling
from ...encoding.frame import Frame
from ...encoding.interface import KSpace
from ...formats.output import FrameLabel
from ...pipeline.preparation import Subset
from ...recon.results import ImageResult
from .undersampling import fewer_readouts, fewer_samples, on_lattice


@dataclass(frozen=True, eq=False)
class FullScan:
    """All that a trial's k-space can be made from."""

    frame: Frame  # with all its samples
    subset: Subset
    label: FrameLabel
    other_slices: list[tuple[FrameLabel, Frame]]
    reference: ImageResult  # SENSE of `frame`, with its coil maps
    adc_seconds: float  # spent on the samples of `frame`; 0 without dwell times
    object: Array  # bool (z, y, x), of the reference
    unshrunk: Callable[[], Array]  # the reference's image without the shrinkage by its λ

    def with_kspace(self, kspace: KSpace) -> Frame:
        """The frame with other samples, and the same coil maps."""
        full = self.frame
        return dataclasses.replace(full, kspace=kspace, calibration=full.calibration or full.kspace)


class Pattern(Protocol):
    def __hash__(self) -> int:
        """Trials with equal patterns share their frame."""

    @property
    def name(self) -> str:
        """The table's `pattern`."""

    @property
    def factor(self) -> float:
        """R in the plane, over that of the scan. NaN if it does not sample a part of the scan."""

    def frame(self, full: FullScan) -> Frame:
        """What this pattern would have acquired. Raises `InputError` if it does not apply."""


@dataclass(frozen=True)
class Undersampled:
    """`factor` times fewer lines, partitions or points, as `kind` says."""

    factor: float
    kind: str = "lines"
    seed: int = 0

    @property
    def name(self) -> str:
        return f"{self.factor:g}"

    def frame(self, full: FullScan) -> Frame:
        kspace = full.frame.kspace
        if self.factor == 1:
            return full.frame
        if isinstance(kspace.sampling, CartesianSampling):
            return full.with_kspace(fewer_samples(kspace, self.kind, self.factor, self.seed))
        return full.with_kspace(
            full.subset(lambda all_: fewer_readouts(all_, self.kind, self.factor))
        )


@dataclass(frozen=True)
class OnLattice:
    """See `on_lattice`."""

    along_y: int
    across: int
    shift: int = 0

    @property
    def name(self) -> str:
        return f"{self.along_y}x{self.across}" + (f"+{self.shift}" if self.shift else "")

    @property
    def factor(self) -> float:
        return self.along_y * self.across

    def frame(self, full: FullScan) -> Frame:
        kspace = on_lattice(full.frame.kspace, self.along_y, self.across, self.shift)
        return full.with_kspace(kspace)


def all_lattices(factor: int) -> list[OnLattice]:
    """Each lattice of that acceleration once: these are the Hermite normal forms of its basis."""
    divisors = [across for across in range(1, factor + 1) if factor % across == 0]
    return [OnLattice(factor // n, n, shift) for n in divisors for shift in range(n)]
