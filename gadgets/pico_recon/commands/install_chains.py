"""`pico-recon install-chains`: copy the chains into a Gadgetron installation.

A copy is unedited if it is our chain with any preset. Every release has had the same chains, so
this recognises theirs too. A release that changes a chain must also recognise its earlier text.
"""

import itertools
import os
import shutil
from argparse import Namespace
from pathlib import Path

from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from ..settings import Settings
from ..settings_files import chains, presets, with_preset

_CONFIG = "share/gadgetron/config"
_PRESET = '<property name="preset" value="{}"/>'


def run(arguments: Namespace) -> int:
    folder = _folder(arguments.folder)
    preset = arguments.preset.strip().lower()
    with_preset(Settings(), preset)  # raises if there is no such preset
    files, lines, kept = [], [], []
    for chain in chains().values():
        target, text = folder / chain.name, _with_preset(chain, preset)
        check_target(target, overwrite=True)
        installed = target.read_bytes() if target.exists() else None
        unedited = {_with_preset(chain, name): name for name in presets()}
        if installed is None or installed == text:
            lines.append(str(target))
        elif installed in unedited:
            lines.append(f"{target} (its preset was {unedited[installed]})")
        elif arguments.overwrite:
            copy = _name_for_a_copy(target)
            write_all([(copy, installed)], overwrite=False, inputs=[])
            lines.append(f"{target} (yours is kept as {copy.name})")
        else:
            kept.append(target.name)
            continue
        if installed != text:
            files.append((target, text))
    if files:
        write_all(files, overwrite=True, inputs=[])
    for line in lines:
        print(line)
    if kept:
        raise InputError(
            f"you have edited {', '.join(kept)} in {folder}, so only the other chains were "
            "installed. Set the property `preset` of an edited chain by hand. To start again "
            "from ours, add --overwrite, which keeps a copy of yours"
        )
    return 0


def _with_preset(chain: Path, preset: str) -> bytes:
    default, chosen = (_PRESET.format(name).encode() for name in ("default", preset))
    return chain.read_bytes().replace(default, chosen)


def _name_for_a_copy(chain: Path) -> Path:
    names = (chain.with_name(f"{chain.name}.edited-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _folder(given: Path | None) -> Path:
    if given:
        return given / _CONFIG if (given / _CONFIG).is_dir() else given
    homes = [os.environ.get("GADGETRON_HOME"), os.environ.get("CONDA_PREFIX")]
    if program := shutil.which("gadgetron"):
        homes.insert(1, str(Path(program).resolve().parents[1]))
    for home in filter(None, homes):
        if (Path(home) / _CONFIG).is_dir():
            return Path(home) / _CONFIG
    raise InputError(f"no Gadgetron installation was found; give its {_CONFIG} folder")
