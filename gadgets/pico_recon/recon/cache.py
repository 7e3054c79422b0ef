"""What one frame leaves for later ones."""

import copy
import itertools
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from ..calibration.phase import PhaseReference
from ..encoding.frame import Frame

_MAX_BYTES = 2 << 30  # about 100 slices of 256² with 32 coils
_SHARE_OF_FREE = 0.25  # the rest is for the frame at hand
_SAMPLINGS = 4  # interleaved patterns repeat after R frames

Slot = tuple[Hashable, ...]  # an entry's begins with the series of its frames' `calibration_id`


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Calibration = TypeVar("Calibration", bound=Sized)
Model = TypeVar("Model", bound=Sized)


@dataclass
class Entry(Generic[Calibration, Model]):
    """What a method makes of one calibration, and of that with each of the latest samplings."""

    key: Hashable  # what the calibration was made for
    calibration: Calibration
    models: dict[Hashable, Model] = field(default_factory=dict)

    def model(self, key: Hashable, build: Callable[[], Model]) -> Model:
        if key not in self.models:
            self.models[key] = build()
            if len(self.models) > _SAMPLINGS:
                del self.models[next(iter(self.models))]
        return self.models[key]

    @property
    def nbytes(self) -> int:
        return self.calibration.nbytes + sum(model.nbytes for model in self.models.values())


class Cache:
    """Calibrations, within a budget of bytes. The very latest always stays.

    So does each slice's phase, which is small, and which no later frame could find again.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Slot, Entry[Any, Any]] = OrderedDict()
        self._turns = itertools.count(1)
        self._last_turn: dict[Slot, int] = {}  # also of the slots that were dropped
        self._lock = threading.Lock()  # the thread of the maps may clear it
        self._phases: defaultdict[Slot, PhaseReference] = defaultdict(PhaseReference)

    def phase_of(self, frame: Frame) -> PhaseReference:
        return self._phases[frame.slice, frame.kspace.sampling.shape, frame.whitening.shape[1]]

    def as_found_by(self, frame: Frame) -> "Cache":
        """A copy of what decides this frame's coil maps. The models can be built again."""
        found = Cache()
        with self._lock:
            for slot, entry in self._entries.items():
                if slot[0] == frame.calibration_id[0]:
                    found._entries[slot] = Entry(entry.key, entry.calibration)
        for place, phase in self._phases.items():
            if any(place[0] == one.slice for one in frame.slices or [frame]):
                found._phases[place] = copy.copy(phase)
        return found

    def take(self, slot: Slot, key: Hashable) -> Entry[Any, Any] | None:
        """Empty the `slot`, and return its entry if that was made for `key`."""
        with self._lock:
            entry = self._entries.pop(slot, None)
        return entry if entry and entry.key == key else None

    def put(self, slot: Slot, entry: Entry[Any, Any], free_memory: int) -> None:
        budget = min(_MAX_BYTES, _SHARE_OF_FREE * free_memory)
        with self._lock:
            self._entries.pop(slot, None)
            excess = entry.nbytes + sum(other.nbytes for other in self._entries.values()) - budget
            for other in self._least_needed_first(slot) if excess > 0 else []:
                if excess > 0 and self._entries[other].nbytes:
                    excess -= self._entries.pop(other).nbytes
            self._entries[slot], self._last_turn[slot] = entry, next(self._turns)

    def _least_needed_first(self, slot: Slot) -> list[Slot]:
        """Those that the scan has left out since it last came to `slot`, and then the newest.

        A series goes round its slices, so the oldest of a round is the next to be needed.
        """
        since = self._last_turn.get(slot, 0)
        left_out = [one for one in self._entries if self._last_turn.get(one, 0) < since]
        return list(dict.fromkeys([*left_out, *reversed(self._entries)]))

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
