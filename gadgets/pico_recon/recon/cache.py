"""What one frame leaves for later ones."""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from ..base.arrays import Array
from ..base.notices import Notices
from ..calibration.coils import Coils
from ..calibration.phase import PhaseReference
from ..encoding.frame import WhitenedFrame
from ..encoding.interface import Encoding
from ..encoding.off_resonance import OffResonance
from ..settings import Settings
from .interface import SharedVariance
from .solver import Solver

_MAX_BYTES = 2 << 30  # about 100 slices of 256² with 32 coils
_SHARE_OF_FREE = 0.25  # the rest is for the frame at hand
_SAMPLINGS = 4  # interleaved patterns repeat after R frames


class Entry(Protocol):
    """What a reconstruction keeps of one calibration."""

    key: Hashable  # what it was made for

    @property
    def nbytes(self) -> int: ...


Kept = TypeVar("Kept", bound=Entry)
Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Model:
    """A solver for one sampling."""

    solver: Solver
    warnings: Notices
    shared: SharedVariance
    field: OffResonance | None


@dataclass
class Calibrated:
    """Coil maps, and the models built on them, by their sampling's identity and settings."""

    key: Hashable
    coils: Coils
    models: dict[tuple[bytes, Settings], Model] = field(default_factory=dict)
    # The misfit in the frame that the maps were made for.
    unexplained: float = 0.0
    stray: Array | None = None
    field_map_warnings: Notices = ()

    def encoding(self, identity: bytes) -> Encoding | None:
        """That of an earlier model with this sampling, whatever its settings."""
        for (sampling, _), model in self.models.items():
            if sampling == identity:
                return model.solver.encoding
        return None

    @property
    def nbytes(self) -> int:
        return self.coils.maps.nbytes + sum(model.solver.nbytes for model in self.models.values())


def remember(models: dict[Key, Value], key: Key, model: Value) -> None:
    """Add the model for one sampling, and forget the oldest if there are too many."""
    models[key] = model
    if len(models) > _SAMPLINGS:
        del models[next(iter(models))]


class Cache:
    """The latest calibrations, within a budget of bytes. The very latest always stays.

    So does each slice's phase, which is small, and which no later frame could find again.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._lock = threading.Lock()  # the thread of the maps may clear it
        self._phases: defaultdict[Hashable, PhaseReference] = defaultdict(PhaseReference)

    def phase_of(self, frame: WhitenedFrame) -> PhaseReference:
        return self._phases[frame.slice, frame.kspace.sampling.shape, frame.whitening.shape[1]]

    def take(self, slot: Hashable, key: Hashable, kind: type[Kept]) -> Kept | None:
        """Empty the `slot`, and return its entry if that was made for `key`."""
        with self._lock:
            entry = self._entries.pop(slot, None)
        return entry if isinstance(entry, kind) and entry.key == key else None

    def put(self, slot: Hashable, entry: Entry, free_memory: int) -> None:
        budget = min(_MAX_BYTES, _SHARE_OF_FREE * free_memory)
        with self._lock:
            self._entries[slot] = entry
            while len(self._entries) > 1 and sum(e.nbytes for e in self._entries.values()) > budget:
                self._entries.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
