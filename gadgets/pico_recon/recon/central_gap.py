"""What is lost where irregular sampling leaves the centre of k-space nearly empty.

Most of an object's energy lies there. The coils restore a narrow gap, but not a wide one, and the
data then fit well although the image is poor. So a uniform object u is passed through the sampling:
the loss is ‖(M + λs)⁻¹ M u - u‖ / ‖u‖, with s the coils' sensitivity. It judges the sampling, so λ
is the default for irregular sampling whatever the method. This check is an addition to the paper.
"""

import torch

from ..base.notices import Code, Notice
from ..encoding.cartesian import CartesianSampling
from ..encoding.coil_encoding import Encoding
from ..encoding.interface import Sampling
from ..solvers.cg import conjugate_gradients
from .default_lambda import IRREGULAR_LAMBDA

_CENTRE = 2  # empirical: this many samples on each side of k = 0 hold most of an object's energy
_POOR = 0.1  # empirical: the images of clean scans have relative errors of 0.02 to 0.08
# The loss is only compared with _POOR, so a rough solve is enough.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 50


def central_gap_warnings(encoding: Encoding) -> list[Notice]:
    if not _has_central_gap(encoding.sampling):
        return []
    # Given coil maps may be uneven; this object has the same signal everywhere.
    amplitude = torch.where(encoding.support, encoding.sensitivity.rsqrt(), 0)
    uniform = amplitude.to(torch.complex64)[None]
    shift = IRREGULAR_LAMBDA * encoding.sensitivity
    image = conjugate_gradients(
        lambda x: encoding.normal(x) + shift * x,
        encoding.normal(uniform),
        torch.where(encoding.support, 1 / encoding.sensitivity, 0),
        _TOLERANCE,
        _MAX_ITERATIONS,
    ).images
    relative_error = (image - uniform) * encoding.sensitivity.sqrt()
    loss = float(relative_error.norm() / encoding.support.sum().sqrt())
    if loss < _POOR:
        return []
    text = (
        "the centre of k-space has a gap that the coils cannot fill, so the image is poor in a way "
        f"that the maps do not show; a uniform object would have an error of {loss:.0%}"
    )
    return [Notice(Code.CENTRAL_GAP, text)]


def _has_central_gap(sampling: Sampling) -> bool:
    if not isinstance(sampling, CartesianSampling):
        return False
    mask, lattice = sampling.mask, sampling.coverage.lattice
    centre = tuple(slice(max(0, n // 2 - _CENTRE), n // 2 + _CENTRE + 1) for n in mask.shape)
    return not ((lattice and lattice.by_design) or mask[centre].all())
