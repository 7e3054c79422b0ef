"""Where each input is written, and in which format."""

import logging
import sys
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from ..base.errors import InputError
from ..base.safe_files import is_an_input
from ..settings import Settings
from .completeness import State
from .output import Destination
from .output_names import DICOM, has_ending, make_folder, names_a_format
from .readers import RAW_SUFFIXES
from .writers import WRITERS, Writer

logger = logging.getLogger("pico_recon")

_EITHER_MRD = (".mrd", ".ismrmrd")  # in use for ISMRMRD's files and for its streams


@dataclass(frozen=True)
class Target:
    destination: Destination
    writer: Writer = WRITERS["h5"]

    @classmethod
    def of(cls, destination: Destination, chosen: str | None, is_folder: bool = False) -> "Target":
        """For one input. `chosen` and `is_folder` are as in `plan`."""
        if not (chosen and WRITERS[chosen].makes_folder):
            return cls(destination, WRITERS[_format(destination, chosen)])
        if _names_a_file(destination, chosen, is_folder):
            output = destination.path
            raise InputError(f"--format {chosen} needs a folder as its output, not {output}")
        return cls(destination, WRITERS[chosen])

    def settings_for(self, settings: Settings) -> Settings:
        """Those of its images."""
        is_float = self.writer.true_values_only
        return settings.updated({"output.format": "float"}) if is_float else settings

    def state(self) -> State:
        """Of what an earlier run has left here."""
        path = self.destination.path
        if self.destination.is_pipe or is_an_input(path, self.destination.inputs):
            return State.ABSENT
        return self.writer.state(path)


def plan(
    given: list[Path],
    output: Path,
    chosen: str | None,
    overwrite: bool,
    others: list[Path],
    patient_details: bool = True,
    is_folder: bool = False,
) -> list[tuple[Path, Target]]:
    """Each raw file in the `given` files and folders, with its target.

    `chosen` is the value of `--format`. `others` are the input files that the options name.
    `is_folder` is whether the output's name ended in a slash.
    """
    sources = list(dict.fromkeys(file for path in given for file in _raw_files(path, others)))
    inputs = sources + others
    writer = WRITERS[chosen or "h5"]
    is_one_file = sources == [given[0]]
    destination = Destination(output, overwrite, inputs, patient_details)
    if is_one_file and (writer.makes_folder or not (is_folder or output.is_dir())):
        return [(sources[0], Target.of(destination, chosen, is_folder))]
    if _names_a_file(destination, chosen, is_folder):
        raise InputError(f"several inputs need a folder as their output, not {output}")
    name, count = Counter(source.stem.casefold() for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} inputs are named {name}, and would share one output")
    names = {source: source.stem + writer.suffix for source in sources}
    for source, name in names.items():
        if name in ("", ".", ".."):
            raise InputError(f"{source} has no name that a folder in {output} could take")
    make_folder(output)
    destination = replace(destination, neighbours=frozenset(map(str.casefold, names.values())))
    return [
        (source, Target(replace(destination, path=output / name), writer))
        for source, name in names.items()
    ]


def _names_a_file(destination: Destination, chosen: str | None, is_folder: bool) -> bool:
    return destination.is_pipe or (not is_folder and is_a_files_name(destination.path, chosen))


def is_a_files_name(output: Path, chosen: str | None) -> bool:
    """Whether it is no folder, and its ending says that it is not meant to become one."""
    if output.is_dir() or (chosen == "dicom" and has_ending(output, DICOM)):
        return False
    return names_a_format(output) or has_ending(output, RAW_SUFFIXES)


def _raw_files(path: Path, others: list[Path]) -> list[Path]:
    if not path.is_dir():
        return [path]
    skipped = {other.resolve() for other in others}
    files = [
        file
        for file in sorted(path.iterdir())
        if file.suffix.lower() in RAW_SUFFIXES
        and not file.name.startswith(".")
        and file.resolve() not in skipped
    ]
    if not files:
        raise InputError(f"{path} holds no {', '.join(RAW_SUFFIXES)} files")
    return files


def _format(destination: Destination, chosen: str | None) -> str:
    """The format that the output's name implies, which `--format` must not contradict."""
    output = destination.path
    if str(output) == "-" and sys.stdout.isatty():
        raise InputError("an MRD stream cannot go to a terminal; pipe or redirect it")
    if destination.is_pipe:
        suitable = ["stream"]
    elif has_ending(output, _EITHER_MRD):
        suitable = ["h5", "stream"]
    else:
        suitable = [name for name, writer in WRITERS.items() if has_ending(output, writer.claims)]
    if not suitable:
        _check_other_ending(output, chosen)
        suitable = ["h5", "stream"]
    if chosen and chosen not in suitable:
        raise InputError(f"--format {chosen} does not suit the output {output}")
    return chosen or suitable[0]


def _check_other_ending(output: Path, chosen: str | None) -> None:
    if has_ending(output, DICOM):
        raise InputError(
            f"{output} names one DICOM file, but DICOM is written as a folder of them; "
            f"use --format dicom -o {output.with_suffix('')}"
        )
    if names_a_format(output):
        raise InputError(
            f"{output} names a format that recon does not write; end it in .h5, .nii or .nii.gz, "
            "or give a folder with --format dicom"
        )
    if not chosen and output.suffix[1:].isalpha():
        logger.warning("%s is no ending that recon knows, so it writes ISMRMRD", output.suffix)
