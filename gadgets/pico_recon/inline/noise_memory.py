"""Noise scans from earlier connections."""

import threading
from collections import OrderedDict

from ..scan.header import Header
from ..scan.whitening.noise_scan import NoiseScan

_SCANS = 16


class NoiseMemory:
    """By measurement ID only: the latest noise scan may be another patient's."""

    def __init__(self) -> None:
        self._scans: OrderedDict[str, NoiseScan] = OrderedDict()
        self._lock = threading.Lock()

    def remember(self, scan: NoiseScan) -> None:
        if scan.readouts and (name := scan.header.measurement_id):
            with self._lock:
                self._scans[name] = scan
                self._scans.move_to_end(name)
                if len(self._scans) > _SCANS:
                    self._scans.popitem(last=False)

    def recall(self, header: Header) -> NoiseScan | None:
        """The noise that `header` names as its dependency, or else that of its own measurement."""
        names = [header.measurement_id]
        if header.noise_id:
            # Siemens names a dependency by the last part of its ID.
            names = [f"{header.study}_{header.noise_id}", header.noise_id, *names]
        with self._lock:
            for name in names:
                if name in self._scans:
                    self._scans.move_to_end(name)
                    return self._scans[name]
        return None
