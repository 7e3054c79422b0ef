"""What the reconstruction of one frame gives, on the host. Arrays are (z, y, x)."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.notices import Notices
from ..calibration.coils import Coils
from ..encoding.noise import Whitening
from ..variance.regions import Regions


@dataclass(frozen=True)
class ImageResult:
    image: Array  # complex64
    method: str
    lambda_: float  # recon.lambda as used
    converged: bool
    iterations: int  # 0 for a direct solve
    unexplained: float  # share of the signal's norm that the model does not explain
    noise: Whitening
    coils: Coils | None
    device: str
    acceleration: float | None  # R, where the samples lie on a grid
    time_segments: int  # of the correction of off-resonance; 0 without one
    warnings: Notices
    basis: Array | None = None  # (output, component), of the outputs among which this is one
    slices: int = 1  # that were excited together
    shifts: tuple[float, ...] = ()  # theirs by CAIPI, in fields of view


@dataclass(frozen=True)
class ResponseResult:
    values: Array
    estimator: str
    samples: int
    error: float
    stop: str


@dataclass(frozen=True)
class MapsResult:
    g: Array
    snr: Array
    noise: Array
    estimator: str
    samples: int
    error: float
    stop: str
    smoothed: bool
    noise_model: str  # linear, first-order, or nonlinear for replicas
    response: ResponseResult | None
    regions: Regions | None
    warnings: Notices
    # (component, component, z, y, x) in the image's units, with the first output of a basis.
    covariance: Array | None = None
    leakage: float | None = None  # from the slices that were excited with this one


def in_noise_units(image: Array, noise: Array) -> Array:
    """The complex image over its noise map: each of its two parts has a standard deviation of 1."""
    scaled: Array = np.divide(image, noise, out=np.zeros_like(image), where=noise > 0)
    return scaled
