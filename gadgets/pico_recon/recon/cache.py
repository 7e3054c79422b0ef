"""What one frame leaves for later ones."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field

from ..base.notices import Notices
from ..calibration.coils import Coils
from ..variance.stopping import Estimate
from .methods import Method

_MAX_BYTES = 2 << 30
_SAMPLINGS = 4  # interleaved patterns repeat after R frames


@dataclass
class Model:
    """A reconstruction for one sampling, and its noise map if that holds for any data."""

    method: Method
    warnings: Notices = ()
    estimate: Estimate | None = None


@dataclass
class Calibrated:
    """Coil maps, and the models built on them, by the identity of their sampling."""

    key: Hashable
    coils: Coils
    models: dict[bytes, Model] = field(default_factory=dict)
    # The misfit in the frame that the maps were made for.
    unexplained: float = 0.0
    stray: float = 0.0

    def remember(self, identity: bytes, model: Model) -> None:
        self.models[identity] = model
        if len(self.models) > _SAMPLINGS:
            del self.models[next(iter(self.models))]

    @property
    def nbytes(self) -> int:
        return self.coils.maps.nbytes + sum(model.method.nbytes for model in self.models.values())


class Cache:
    """The latest calibrations, within a budget of bytes. The very latest always stays."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Calibrated] = OrderedDict()

    def get(self, slot: Hashable, key: Hashable) -> Calibrated | None:
        """The entry in `slot` if it was made for `key`; an outdated one is dropped."""
        entry = self._entries.pop(slot, None)
        return entry if entry and entry.key == key else None

    def put(self, slot: Hashable, entry: Calibrated, memory: int) -> None:
        self._entries[slot] = entry
        budget = min(_MAX_BYTES, memory // 4)
        while len(self._entries) > 1 and sum(e.nbytes for e in self._entries.values()) > budget:
            self._entries.popitem(last=False)

    def clear(self) -> None:
        self._entries.clear()
