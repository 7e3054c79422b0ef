"""Where `recon` writes each input, and in which format."""

import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError
from ..formats.output import Destination
from ..formats.readers import RAW_SUFFIXES
from ..formats.writers import WRITERS, Writer


@dataclass(frozen=True)
class Target:
    destination: Destination
    writer: Writer = WRITERS["h5"]

    def is_done(self) -> bool:
        """Whether an earlier run has left this output, and finished writing it."""
        return not self.destination.is_pipe and self.writer.is_whole(self.destination.path)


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
    is_one_file = sources == [given[0]]
    if is_one_file and not output.is_dir():
        destination = Destination(output, overwrite, inputs, patient_details)
        return [(sources[0], Target(destination, WRITERS[_format(destination, chosen)]))]
    if str(output) == "-" or output.name.endswith((*RAW_SUFFIXES, ".nii", ".gz")):
        raise InputError(f"several inputs need a folder as their output, not {output}")
    name, count = Counter(source.stem.casefold() for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} inputs are named {name}, and would share one output")
    output.mkdir(parents=True, exist_ok=True)
    writer = WRITERS[chosen or "h5"]
    return [
        (
            source,
            Target(
                Destination(
                    output / (source.stem + writer.suffix), overwrite, inputs, patient_details
                ),
                writer,
            ),
        )
        for source in sources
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
