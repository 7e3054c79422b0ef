"""Where `recon` writes each input, and in which format."""

import sys
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from ..base.errors import InputError
from ..base.safe_files import is_an_input
from ..formats.completeness import State
from ..formats.output import Destination
from ..formats.readers import RAW_SUFFIXES
from ..formats.writers import WRITERS, Writer


@dataclass(frozen=True)
class Target:
    destination: Destination
    writer: Writer = WRITERS["h5"]

    def state(self) -> State:
        """Of what an earlier run has left here."""
        path = self.destination.path
        if self.destination.is_pipe or is_an_input(path, self.destination.inputs):
            return State.ABSENT
        return self.writer.state(path)

    def is_done(self) -> bool:
        """Whether an earlier run has left this output, which does not say that it lacks a part."""
        return self.state() in (State.WHOLE, State.UNMARKED)


def plan(
    given: list[Path],
    output: Path,
    chosen: str | None,
    overwrite: bool,
    others: list[Path],
    patient_details: bool = True,
) -> list[tuple[Path, Target]]:
    """Each raw file in the `given` files and folders, with its target.

    `chosen` is the value of `--format`. `others` are the input files that the options name.
    """
    sources = list(dict.fromkeys(file for path in given for file in _raw_files(path, others)))
    inputs = sources + others
    writer = WRITERS[chosen or "h5"]
    is_one_file = sources == [given[0]]
    destination = Destination(output, overwrite, inputs, patient_details)
    names_a_file = destination.is_pipe or output.name.endswith((*RAW_SUFFIXES, ".nii", ".gz"))
    if writer.makes_folder and names_a_file:
        raise InputError(f"--format {chosen} needs a folder as its output, not {output}")
    if is_one_file and writer.makes_folder:
        return [(sources[0], Target(destination, writer))]
    if is_one_file and not output.is_dir():
        return [(sources[0], Target(destination, WRITERS[_format(destination, chosen)]))]
    if names_a_file:
        raise InputError(f"several inputs need a folder as their output, not {output}")
    name, count = Counter(source.stem.casefold() for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} inputs are named {name}, and would share one output")
    names = {source: source.stem + writer.suffix for source in sources}
    for source, name in names.items():
        if name in ("", ".", ".."):
            raise InputError(f"{source} has no name that a folder in {output} could take")
    output.mkdir(parents=True, exist_ok=True)
    destination = replace(destination, neighbours=frozenset(map(str.casefold, names.values())))
    return [
        (source, Target(replace(destination, path=output / name), writer))
        for source, name in names.items()
    ]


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
    claimed = (name for name, writer in WRITERS.items() if output.name.endswith(writer.claims))
    implied = "stream" if destination.is_pipe else next(claimed, None)
    if chosen and chosen != implied:
        needs_own_ending = bool(WRITERS[chosen].claims)
        if implied or needs_own_ending:
            raise InputError(f"--format {chosen} does not suit the output {output}")
    return implied or chosen or "h5"
