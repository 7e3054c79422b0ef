"""From settings to a reconstruction, and to the propagation of noise through it."""

import dataclasses

from torch import Tensor

from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..encoding.operator import Encoding
from ..settings import NoiseMapSettings, ReconSettings
from ..solvers.blocks import SingularSystem
from ..solvers.solution import Solution
from ..variance.interface import Propagation
from .sense import Sense, default_weight
from .tv import DEFAULT_WEIGHT, TotalVariation, TvNoise, jacobian_bytes

Method = Sense | TotalVariation
_RESCUE_LAMBDA = 0.01


def build_method(encoding: Encoding, recon: ReconSettings) -> tuple[Method, Notices]:
    """The reconstruction, and warnings."""
    limits = recon.tolerance, recon.max_iterations
    if recon.method == "tv":
        weight = DEFAULT_WEIGHT if recon.lambda_ is None else recon.lambda_
        return TotalVariation(encoding, weight, *limits), ()
    if recon.lambda_ is not None:
        return Sense(encoding, recon.lambda_, *limits), ()
    try:
        return Sense(encoding, default_weight(encoding), *limits), ()
    except SingularSystem:
        warning = f"the coils cannot unfold this sampling; recon.lambda={_RESCUE_LAMBDA} is used"
        return Sense(encoding, _RESCUE_LAMBDA, *limits), (Notice(Code.LAMBDA_RAISED, warning),)


def propagation(
    method: Method, rhs: Tensor, solution: Solution, deviation: float, settings: NoiseMapSettings
) -> tuple[Propagation, NoiseMapSettings]:
    """For TV, `auto` turns to replicas if the Jacobian does not fit in memory."""
    if isinstance(method, Sense):
        return method, settings
    needed = jacobian_bytes(method.encoding, solution.iterations)
    if needed > method.encoding.compute.memory // 2 and settings.estimator != "pmr":
        if settings.estimator != "auto":
            raise InputError(
                f"the Jacobian of this TV reconstruction needs {needed / 1e9:.1f} GB, over half "
                "of the free memory; use noise_map.estimator=pmr"
            )
        settings = dataclasses.replace(settings, estimator="pmr")
    return TvNoise(method, rhs, solution, deviation, settings.estimator != "pmr"), settings
