"""The keywords that `read`, `reconstruct` and `predict` share."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..recon.own.method import OwnMethod
from ..settings import Settings
from ..settings_files import with_file, with_preset
from .arrays import as_array

PathLike = str | os.PathLike[str]


def chosen_settings(
    settings: Settings,
    preset: str | None,
    config: PathLike | None,
    changes: Mapping[str, object] | None,
    method: object,
) -> tuple[Settings, OwnMethod | None]:
    """Each argument overrides those before it."""
    if preset:
        settings = with_preset(settings, preset)
    if config is not None:
        settings = with_file(settings, as_path(config, "config"))
    settings = settings.updated(changes or {})
    if method is None:
        return settings, None
    if not callable(method):
        return settings.updated({"recon.method": method}), None
    name = getattr(method, "__name__", type(method).__name__)
    own = OwnMethod(f"{name}()", method)  # the brackets tell it from a built-in one of that name
    return settings.with_method(own.name), own


def as_path(given: object, name: str) -> Path:
    """Absolute, since the working folder may change before the last frame."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must name a file, and cannot be a {type(given).__name__}")
    return Path(given) if str(given) == "-" else Path(given).absolute()


def file_or_copy(given: PathLike | ArrayLike) -> Path | Array:
    """A copy, since the caller may change the array before the last frame."""
    return Path(given) if isinstance(given, str | os.PathLike) else np.array(as_array(given))
