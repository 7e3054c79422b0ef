"""What every reconstruction offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from ..base.notices import Notices
from ..calibration.coils import Coils
from ..encoding.frame import Frame
from ..variance.interface import Propagation
from ..variance.stopping import Estimate
from .mixes import Mixes


@dataclass(frozen=True)
class UnitMaps:
    """The maps for σ² = 1, on the host."""

    estimate: Estimate
    reference: Tensor  # the g-factor's
    response: Estimate | None
    warnings: Notices
    noise_model: str  # linear, first-order, or nonlinear for replicas
    signature: Tensor | None = None  # that of its `Propagation`
    leakage: Array | None = None  # into each of several simultaneous slices


@dataclass(eq=False)
class SharedVariance:
    """Frames with the same linear reconstruction have one variance, which the first one finds."""

    nbytes: int  # of the host memory that those frames share while they wait
    maps: UnitMaps | None = None


@dataclass(frozen=True)
class Reconstructed:
    """An image, and what finds its noise later. It holds nothing on a GPU."""

    image: Tensor  # complex64 (z, y, x) on the frame's grid; with `mixes`, (component, z, y, x)
    # For a device, which need not be the one that made the image, and a deadline of `pacing.clock`.
    propagation: Callable[[Compute, float], Propagation]
    shared: SharedVariance
    has_closed_form: bool = False  # the variance is exact and quick
    is_black_box: bool = False  # only its propagation shows whether it may use `shared`
    own_bytes: int = 0  # what it holds besides a few images, and shares with no other frame
    unit: float = 1.0  # the delivered image is `image` × `unit`, and so is its noise
    lambda_: float = 0.0  # recon.lambda as used
    converged: bool = True
    iterations: int = 0  # 0 for a direct solve
    unexplained: float = 0.0  # the share of the signal's norm that the model does not explain
    time_segments: int = 0  # of the correction of off-resonance; 0 without one
    warnings: Notices = ()
    coils: Coils | None = None  # of a method that has coil maps
    signal: Tensor | None = None  # what the SNR map shows over the noise, if not `image`
    mixes: Mixes | None = None  # from several components to the delivered images

    def output(self, number: int) -> Tensor:
        """One of the delivered images (z, y, x), before `unit`."""
        return self.mixes.image(self.image, number) if self.mixes else self.image


class Reconstruction(Protocol):
    """One method for the frames of one scan.

    What they share, it keeps in the `Cache` that it is given, which any thread may clear.
    """

    @property
    def needs_calibration(self) -> bool:
        """A frame should wait for calibration lines if it has none."""

    @property
    def corrects_off_resonance(self) -> bool:
        """It uses a frame's field map."""

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        """`frame` is whitened."""
