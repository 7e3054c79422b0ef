"""A program such as `bart pics` as a method. It reads and writes BART's files, in BART's units."""

import contextlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from torch import Tensor

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.text import printable
from ..recon.own.encoding import MethodEncoding
from ..recon.own.method import OwnMethod
from .bart_layout import InBartsLayout
from .cfl import DIMENSIONS, MAPS, CflFile, is_cfl, write_cfl

_FILE = re.compile(r"\{(kspace|maps|trajectory|image)\}")
_POLL = 0.1  # seconds
_TAIL = 300  # characters of the program's output in a message


def command_method(command: str, folder: Path) -> OwnMethod:
    """`command` is split into words, and runs in `folder` with no shell."""
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"--method-command cannot be split into words: {error}") from None
    named = set(_FILE.findall(command))
    if not {"kspace", "image"} <= named:
        raise InputError(
            "--method-command needs {kspace} and {image}, and may have {maps} and {trajectory}"
        )
    if not shutil.which(folder / words[0] if os.sep in words[0] else words[0]):
        raise InputError(f"--method-command: there is no program {words[0]!r}")

    def program(inputs: dict[str, Array]) -> Array:
        with tempfile.TemporaryDirectory(prefix="pico-recon-") as name:
            files = Path(name)
            for stem in named & inputs.keys():
                write_cfl(files / stem, inputs[stem])
            arguments = [_FILE.sub(lambda found: str(files / found[1]), word) for word in words]
            _run(arguments, folder, files / "log")
            return _image(files / "image.cfl")

    bart = InBartsLayout(program)

    def function(kspace: Tensor, encoding: MethodEncoding) -> Array:
        if ("trajectory" in named) != (encoding.trajectory is not None):
            has = "has no" if encoding.trajectory is None else "needs"
            raise InputError(f"this scan {has} {{trajectory}}")
        return bart(kspace, encoding)

    # Outputs carry the name, so it leaves out the folders.
    name = shlex.join(os.path.basename(word) for word in words).replace("'", "")
    return OwnMethod(name, function, corrects_off_resonance=False)


def _run(arguments: list[str], folder: Path, log: Path) -> None:
    with log.open("wb") as output:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,  # so that a script's children can be ended with it
        )
    try:
        while process.poll() is None:  # in steps, so that a call that is given up ends here
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_POLL)
    finally:
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if process.returncode:
        said = " ".join(log.read_bytes()[-_TAIL:].decode(errors="replace").split())
        raise InputError(f"it ended with status {process.returncode}: {printable(said)}")


def _image(path: Path) -> Array:
    if not is_cfl(path):
        raise InputError("it wrote no {image}")
    file = CflFile.open(path)
    file.check_whole()
    if max(file.sizes[MAPS:]) > 1:
        raise InputError(f"it wrote several images, of the sizes {file.sizes}")
    return file.block((0,) * (DIMENSIONS - MAPS))
