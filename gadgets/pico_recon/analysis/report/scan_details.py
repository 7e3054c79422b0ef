"""Which scan a report is of, as text for people. Only the fields that are named here are read."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ...base.text import printable
from ...formats.description import Description
from ...formats.mrd.saved import SavedFrame
from ...settings import Settings
from .statistics import settings_of

_MOST_LISTED = 8  # different values of one row; more would not be read


class ScanDetails:
    """The header may be empty. What differs between the frames is listed."""

    def __init__(self, header: bytes) -> None:
        self._header = Description(header)
        self._seen: dict[str, list[str]] = defaultdict(list)
        self._settings: dict[str, dict[str, Any]] = {}  # by their JSON text
        self._contrasts: set[int] = set()
        self._channel_names: list[str] = []

    def add(self, frame: SavedFrame) -> None:
        image = next(iter(frame.images.values()))
        depth, height, width = image.pixels.shape
        sizes = (width, height, depth) if depth > 1 else (width, height)
        fov = image.head["field_of_view"].tolist()
        for label, value in {
            "Matrix": " × ".join(map(str, sizes)),
            "Field of view": " × ".join(f"{mm:.4g}" for mm in fov) + " mm" if any(fov) else "",
            "Acceleration": _short(image.attribute("PICO_Acceleration")),
            "Method": image.attribute("PICO_Method"),
            "λ": _short(image.attribute("PICO_Lambda")),
            "Noise source": image.attribute("PICO_NoiseSource"),
            "Reconstructed by": f"pico-recon {image.attribute('PICO_Version')}",
        }.items():
            self._seen[label].append(value)
        if (text := image.attribute("PICO_Settings")) not in self._settings:
            self._settings[text] = settings_of(image)
        self._contrasts.add(frame.key.contrast)
        self._channel_names = self._channel_names or image.meta.get("PICO_ChannelNames", [])

    def rows(self) -> dict[str, str]:
        """Labels and values. What the file does not say is left out."""
        header = self._header
        channels = header.system("receiverchannels") or str(len(self._channel_names) or "")
        echo_times = (header.echo_time(contrast) for contrast in sorted(self._contrasts))
        rows = {
            "Protocol": header.measurement("protocolname"),
            "Sequence": header.measurement("sequencename")
            or header.text("sequenceparameters/sequence_type"),
            "Scanner": f"{header.system('systemvendor')} {header.system('systemmodel')}".strip(),
            "Field strength": _quantity(header.field_strength, " T"),
            "Coil": _coils(self._channel_names or [header.system("coillabel/coilname")]),
            "Channels": channels,
            "TR": _quantity(header.repetition_time, " ms"),
            "TE": _listed(_quantity(time, " ms") for time in echo_times),
            "TI": _quantity(header.inversion_time, " ms"),
            "Flip angle": _quantity(header.flip_angle, "°"),
            "Trajectory": header.text("encoding/trajectory"),
            "Nominal acceleration": self._nominal_acceleration(),
            **{label: _listed(values) for label, values in self._seen.items()},
            "Changed settings": self._changed_settings(),
        }
        return {label: printable(value) for label, value in rows.items() if value}

    def settings(self) -> dict[str, str]:
        values = defaultdict(list)
        for settings in self._settings.values():
            for key, value in settings.items():
                values[key].append(_setting(value))
        return {key: _listed(texts) for key, texts in values.items()}

    def _changed_settings(self) -> str:
        defaults = {key: _setting(value) for key, value in Settings().flat().items()}
        changed = [(k, value) for k, value in self.settings().items() if value != defaults.get(k)]
        return ", ".join(f"{key}={value}" for key, value in changed)

    def _nominal_acceleration(self) -> str:
        path = "encoding/parallelimaging/accelerationfactor/kspace_encoding_step_"
        lines, partitions = self._header.text(path + "1"), self._header.text(path + "2")
        return lines if partitions in ("", "0", "1") else f"{lines} × {partitions}"


def _coils(channel_names: list[str]) -> str:
    """Siemens names a channel by its coil and element, as in "3 (HeadNeck_20:1:H14)"."""
    labels = (name.partition(" (")[2] or name for name in channel_names)
    return _listed(sorted(label.partition(":")[0] for label in labels if ":" in label))


def _listed(values: Iterable[str]) -> str:
    different = list(dict.fromkeys(value for value in values if value))
    more = len(different) - _MOST_LISTED
    return "; ".join(different[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _quantity(value: float | None, unit: str) -> str:
    return "" if value is None else f"{value:.5g}{unit}"


def _short(number: str) -> str:
    try:
        return f"{float(number):.4g}"
    except ValueError:
        return number


def _setting(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
