"""The options that several commands share."""

from argparse import Namespace
from pathlib import Path

from ..base.errors import InputError
from ..settings import Settings
from ..settings_files import with_file, with_preset


def settings_from(arguments: Namespace, settings: Settings | None = None) -> Settings:
    """The defaults, then `--preset`, then `--config`, then each `--set`."""
    settings = settings or Settings()
    if arguments.preset:
        settings = with_preset(settings, arguments.preset)
    if arguments.config:
        settings = with_file(settings, arguments.config)
    for assignment in arguments.set:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
        settings = settings.updated({key: value})
    return settings


def input_files(arguments: Namespace) -> list[Path]:
    paths = (
        arguments.noise,
        arguments.coil_maps,
        arguments.field_map,
        arguments.trajectory,
        arguments.sequence,
        arguments.regions,
        arguments.basis,
        arguments.config,
    )
    return [path for path in paths if path]
