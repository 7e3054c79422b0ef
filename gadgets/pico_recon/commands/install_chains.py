"""`pico-recon install-chains`: copy the chains into a Gadgetron installation."""

import os
import shutil
from argparse import Namespace
from pathlib import Path

from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from ..settings import Settings
from ..settings_files import chains, with_preset

_CONFIG = "share/gadgetron/config"
_PRESET = '<property name="preset" value="{}"/>'


def run(arguments: Namespace) -> int:
    folder = _folder(arguments.folder)
    preset = arguments.preset.strip().lower()
    with_preset(Settings(), preset)  # raises if there is no such preset
    contents = {
        folder / path.name: path.read_bytes().replace(
            _PRESET.format("default").encode(), _PRESET.format(preset).encode()
        )
        for path in chains().values()
    }
    # Copies that a site has edited are replaced only on request.
    new = [(t, text) for t, text in contents.items() if not t.is_file() or t.read_bytes() != text]
    for target, _ in new:
        check_target(target, arguments.overwrite)
    write_all(new, arguments.overwrite, [])
    print(*contents, sep="\n")
    return 0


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
