"""The files of an output of a release before 0.5, which do not say what they belong to."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from ...scan.readout import FRAME_COUNTERS
from ..output import G_FACTOR, IMAGE, NOISE, NOISE_UNITS, RESPONSE, SNR, Series
from .marks import PART, Sidecar, description_in, read_sidecar
from .names import Names

_SAME_IN_A_RUN = ("PICO_Version", "PICO_Settings", "PICO_NoiseSource", "PICO_Vendor")
_SAME_IN_A_SCAN = ("ProtocolName", "SequenceName", "ImagingFrequency", "RepetitionTime")


def unmarked_files(names: Names) -> Iterator[Path]:
    """Those that the sidecars show to be from the run that wrote the first."""
    for stack, sidecar in enumerate(_sidecars(names), start=1):
        yield names.sidecar(stack)
        for series in _series(sidecar):
            path = names.volume(stack, series)
            is_an_image = series is not IMAGE and Names.of(path).sidecar().exists()
            if description_in(path) == b"" and not is_an_image:
                yield path


def _sidecars(names: Names) -> list[Sidecar]:
    """A run describes the channels once, and has each frame once. In doubt, a file is another's."""
    own: list[Sidecar] = []
    for sidecar in _alike(names):
        if _describes_channels(sidecar) and any(map(_describes_channels, own)):
            break
        if any(_counters(sidecar) & _counters(other) for other in own):
            break
        own.append(sidecar)
    return own


def _alike(names: Names) -> Iterator[Sidecar]:
    """The sidecars, in order, while they are unmarked and have the first one's settings."""
    first = read_sidecar(names.sidecar())
    for stack in itertools.count(1):
        sidecar = read_sidecar(names.sidecar(stack)) if stack > 1 else first
        if not sidecar or PART in sidecar or _run(sidecar) != _run(first):
            return
        if stack > 1 and Names.of(names.volume(stack)).sidecar(2).exists():
            return  # it has further stacks of its own
        yield sidecar


def _run(sidecar: Sidecar) -> list[object]:
    return [*map(sidecar["frames"][0].get, _SAME_IN_A_RUN), *map(sidecar.get, _SAME_IN_A_SCAN)]


def _describes_channels(sidecar: Sidecar) -> bool:
    return any("PICO_ChannelNames" in frame for frame in sidecar["frames"])


def _counters(sidecar: Sidecar) -> set[str]:
    return {str([frame.get(name) for name in FRAME_COUNTERS]) for frame in sidecar["frames"]}


def _series(sidecar: Sidecar) -> list[Series]:
    with_maps = [frame for frame in sidecar["frames"] if "PICO_Estimator" in frame]
    if not with_maps:
        return [IMAGE]
    settings = str(with_maps[0].get("PICO_Settings"))
    asked_for = [s for s in (RESPONSE, NOISE_UNITS) if f'"output.{s.name}": true' in settings]
    return [IMAGE, G_FACTOR, SNR, NOISE, *asked_for]
