"""Field maps from earlier connections, which `field_map.keep` marked."""

import threading
from collections import OrderedDict

from ..base.errors import InputError
from ..scan.field_map.slabs import Slab
from ..scan.header import Header

_STUDIES = 8


class FieldMapMemory:
    """The latest of each study. Another study's would be that of another head, or another shim."""

    def __init__(self) -> None:
        self._slabs: OrderedDict[str, list[Slab]] = OrderedDict()
        self._lock = threading.Lock()

    def forget(self, header: Header) -> None:
        with self._lock:
            self._slabs.pop(header.study, None)

    def remember(self, header: Header, slabs: list[Slab]) -> None:
        if not slabs:
            raise InputError("this scan has no two Cartesian echoes")
        if not header.study:
            raise InputError("the header's measurementID is not of the form study_measurement")
        with self._lock:
            self._slabs[header.study] = slabs
            if len(self._slabs) > _STUDIES:
                self._slabs.popitem(last=False)

    def recall(self, header: Header) -> list[Slab] | None:
        with self._lock:
            return self._slabs.get(header.study)
