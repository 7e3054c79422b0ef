"""From a frame's coil maps, sampling and field map to a solver for them."""

from dataclasses import dataclass

from ..base.arrays import Array, summed_power
from ..base.compute import Compute
from ..base.notices import Notices
from ..calibration.coils import Coils
from ..encoding.frame import Frame
from ..encoding.off_resonance import OffResonance, encoding_for
from ..settings import Settings
from .cache import Entry
from .central_gap import central_gap_warnings
from .field_map_check import too_wide_a_range
from .interface import SharedVariance
from .solver import BuildSolver, Solver

_SAMPLING_BYTES = 32  # for each sample: its place, phase, weight and variance


@dataclass
class CoilCalibration:
    """Coil maps, and how well they fitted the frame that they were made for."""

    coils: Coils
    unexplained: float = 0.0
    stray: Array | None = None
    field_map_warnings: Notices = ()
    is_folded: bool = False  # a second set of coil maps would explain more

    @property
    def nbytes(self) -> int:
        return self.coils.maps.nbytes


@dataclass(frozen=True)
class Model:
    identity: bytes  # of the sampling, the field map and the basis
    solver: Solver
    warnings: Notices
    shared: SharedVariance

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes + self.solver.encoding.convolutions[0].packed_bytes


CoilEntry = Entry[CoilCalibration, Model]


def model_for(
    frame: Frame, entry: CoilEntry, build: BuildSolver, settings: Settings, compute: Compute
) -> Model:
    """An earlier frame's if there is one. Models with other settings share their encoding."""
    sampling, maps = frame.kspace.sampling, entry.calibration.coils.sets
    field, identity = None, sampling.identity
    if frame.field_map is not None and frame.kspace.times is not None:
        field = OffResonance(frame.field_map, frame.kspace.times, settings.field_map.accuracy)
        identity += field.identity
    if frame.basis:
        identity += frame.basis.identity

    def new_model() -> Model:
        unused = too_wide_a_range(field, (summed_power(maps) > 0).any(0).numpy()) if field else ()
        alike = [model for model in entry.models.values() if model.identity == identity]
        if alike:
            encoding = alike[0].solver.encoding
        else:
            encoding = encoding_for(maps, sampling, None if unused else field, compute, frame.basis)
        solver, warnings = build(encoding, settings.recon)
        warnings = (*unused, *warnings, *central_gap_warnings(encoding))
        shared = SharedVariance(maps.nbytes + _SAMPLING_BYTES * len(sampling.variance))
        return Model(identity, solver, warnings, shared)

    return entry.model((identity, settings), new_model)
