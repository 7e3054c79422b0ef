"""The code that `--method` and `--method-command` name. No setting or client leads here."""

import functools
import importlib
import importlib.util
import sys
from argparse import Namespace
from pathlib import Path
from types import ModuleType

from ..base.errors import InputError, describe
from ..formats.bart_command import command_method
from ..recon.own.method import OwnMethod
from ..settings import Settings


def with_own_method(settings: Settings, arguments: Namespace) -> tuple[Settings, OwnMethod | None]:
    """The settings with the method that the options choose, and that method if it is code."""
    folder = arguments.working_folder.absolute()
    if arguments.method_command is not None:
        own = command_method(arguments.method_command, folder)
    elif arguments.method is None:
        return settings, None
    elif ":" in arguments.method:
        own = _function(arguments.method, folder)
    else:
        try:
            return settings.updated({"recon.method": arguments.method}), None
        except InputError as error:
            raise InputError(
                f"--method takes FILE.py:FUNCTION or MODULE:FUNCTION; {error}"
            ) from None
    return settings.with_method(own.name), own


@functools.cache  # an archive's worker loads a network once
def _function(text: str, folder: Path) -> OwnMethod:
    source, _, name = text.rpartition(":")
    try:
        module = _file(folder / source) if source.endswith(".py") else _module(source, folder)
        function = functools.reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:
        raise InputError(f"--method {text} cannot be loaded: {describe(error)}") from error
    if not callable(function):
        raise InputError(f"--method {text} is no function")
    return OwnMethod(f"{Path(source).name}:{name}", function)


def _module(name: str, folder: Path) -> ModuleType:
    _search_last(folder)
    return importlib.import_module(name)


def _file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError("there is no such file")
    _search_last(path.parent)  # for the modules beside it
    # Under its own name, a file called sigpy.py would hide that package.
    spec = importlib.util.spec_from_file_location(f"pico_method_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _search_last(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
