"""One file of an archive, as a worker reconstructs it. Nothing here imports Dask."""

import contextlib
import copy
import dataclasses
import threading
import time
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ... import __version__
from ...base import pacing
from ...base.errors import InputError, describe
from ...base.notices import codes
from ...formats.targets import Target
from ...pipeline.run import Outcome
from ...settings import Settings
from ..replay import Replay
from .table import Row, Status

_stops: dict[Path, threading.Event] = {}  # of the tasks that run in this process, by their output


@dataclass(frozen=True)
class Task:
    """Its paths are absolute, since a worker has a folder of its own."""

    name: str  # of the input, as the user gave it
    source: Path
    target: Target
    arguments: Namespace
    settings: Settings
    version: str = __version__


def with_absolute_paths(arguments: Namespace) -> Namespace:
    """The options for each file, without the list of all the inputs."""
    absolute = copy.copy(arguments)
    for name, value in vars(arguments).items():
        if isinstance(value, Path):
            setattr(absolute, name, value.absolute())
    absolute.input = []
    return absolute


def run_task(task: Task, worker: int = 0) -> Row:
    """`worker` counts from 0 the workers that see the same list of GPUs, to take them in turn."""
    started = time.perf_counter()
    outcomes: list[Outcome] = []
    stop = _stops[task.target.destination.path] = threading.Event()
    try:
        if task.version != __version__:
            raise InputError(f"the worker has pico-recon {__version__}, and not {task.version}")
        # In the command's own process, its work is the one that the terminal shows.
        with contextlib.nullcontext() if pacing.current() else pacing.Work(stop):
            replay = Replay.of(task.arguments, on_own_gpu(task.settings, worker))
            replay.write(task.source, task.target, outcomes.append)
    except pacing.Stopped as stopped:
        return Row(task.name, Status.NOT_RUN, message=str(stopped))
    except Exception as error:  # the other files are still reconstructed
        causes = [outcome.text for outcome in outcomes if outcome.lost]
        return Row(task.name, Status.FAILED, message="; ".join([describe(error), *causes[:1]]))
    finally:
        _stops.pop(task.target.destination.path, None)
    return dataclasses.replace(_row(task.name, outcomes), seconds=time.perf_counter() - started)


def stop_tasks(outputs: list[Path]) -> None:
    """On a worker. Each keeps what it has finished."""
    for output in outputs:
        if stop := _stops.get(output):
            stop.set()


def on_own_gpu(settings: Settings, worker: int) -> Settings:
    if settings.device not in ("auto", "cuda") or not torch.cuda.is_available():
        return settings
    return settings.updated({"device": f"cuda:{worker % torch.cuda.device_count()}"})


def _row(name: str, outcomes: list[Outcome]) -> Row:
    lost = [outcome.text for outcome in outcomes if outcome.lost]
    medians = [(o.medians.snr, o.medians.g) for o in outcomes if o.medians]
    snr, g = np.median(medians, axis=0).tolist() if medians else (None, None)
    warnings = codes(warning for outcome in outcomes for warning in outcome.warnings)
    return Row(
        name,
        Status.PARTIAL if lost else Status.DONE,
        frames=sum(outcome.lost not in ("image", "fit") for outcome in outcomes),
        snr_median=snr,
        g_median=g,
        warnings=" ".join(dict.fromkeys(warnings)),
        message=lost[0] if lost else "",
    )
