"""The image and the maps of every trial, in the order of the table's rows."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...formats.mrd.sinks import hdf5_sink
from ...formats.output import Destination, FrameLabel
from ...pipeline.outputs import Outputs
from ...scan.header import Header
from .study import Trial


def save_ismrmrd(
    path: Path, trials: list[Trial], label: FrameLabel, header: Header, document: bytes
) -> None:
    """As `recon` writes them, with a frame for each trial."""
    with hdf5_sink(Destination(path), document) as write:
        for number, trial in enumerate(trials):
            key = label.key._replace(others=(*label.key.others, ("trial", number)))
            own = dataclasses.replace(label, key=key, number=number + 1)
            outputs = Outputs(header, trial.settings.updated({"output.format": "float"}))
            image = dataclasses.replace(trial.image, warnings=trial.warnings)
            for one in (outputs.image(own, image), *outputs.maps(own, image, trial.maps)):
                named = one.attributes | {"PICO_Pattern": trial.pattern.name}
                write(dataclasses.replace(one, attributes=named))


def save_arrays(path: Path, trials: list[Trial], inside: Array) -> None:
    """Maps are (trial, [z,] y, x), and NaN for a trial that lacks one. `inside` is the object."""
    each = [trial.volumes for trial in trials]
    shape = inside.shape[1:] if len(inside) == 1 else inside.shape
    absent = np.full(inside.shape, np.nan, np.float32)
    arrays: dict[str, Any] = {
        series.name: np.stack([volumes.get(series, absent).reshape(shape) for volumes in each])
        for series in dict.fromkeys(series for volumes in each for series in volumes)
    }
    names = [trial.pattern.name for trial in trials]
    np.savez(path, pattern=names, object=inside.reshape(shape), **arrays)
