"""Where `recon` writes each input, and in which format."""

import sys
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from ..base.errors import InputError
from ..base.safe_files import check_target
from ..formats.mrd.writers import Sink, hdf5_sink, stream_sink
from ..formats.nifti import nifti_sink
from ..scan.header import Header

_STANDARD = Path("-")
_RAW = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_SUFFIXES = {"h5": ".h5", "nifti": ".nii.gz", "stream": ".mrd"}


@dataclass(frozen=True)
class Target:
    path: Path
    format: str = "h5"
    overwrite: bool = True
    inputs: list[Path] = field(default_factory=list)  # which are never replaced

    @property
    def is_pipe(self) -> bool:
        return self.path == _STANDARD or self.path.is_fifo()

    def open(self, header: Header) -> AbstractContextManager[Sink]:
        if self.format == "nifti":
            return nifti_sink(self.path, self.overwrite, self.inputs)
        if not self.is_pipe:
            check_target(self.path, self.overwrite, self.inputs)
        return (stream_sink if self.format == "stream" else hdf5_sink)(self.path, header)


def plan(
    given: list[Path], output: Path, chosen: str | None, overwrite: bool, others: list[Path]
) -> list[tuple[Path, Target]]:
    """`others` are the files that the options name."""
    sources = list(dict.fromkeys(file for path in given for file in _raw_files(path, others)))
    inputs = sources + others
    if sources == given[:1] and not output.is_dir():
        return [(sources[0], Target(output, _format(output, chosen), overwrite, inputs))]
    if output == _STANDARD or output.name.endswith((*_RAW, ".nii", ".gz")):
        raise InputError(f"several inputs need a folder as their output, not {output}")
    name, count = Counter(source.stem.casefold() for source in sources).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} inputs are named {name}, and would share one output")
    output.mkdir(parents=True, exist_ok=True)
    kind = chosen or "h5"
    return [
        (s, Target(output / (s.stem + _SUFFIXES[kind]), kind, overwrite, inputs)) for s in sources
    ]


def _raw_files(path: Path, others: list[Path]) -> list[Path]:
    if not path.is_dir():
        return [path]
    skipped = {other.resolve() for other in others}
    files = [
        file
        for file in sorted(path.iterdir())
        if file.suffix.lower() in _RAW and file.name[0] != "." and file.resolve() not in skipped
    ]
    if not files:
        raise InputError(f"{path} holds no {', '.join(_RAW)} files")
    return files


def _format(output: Path, chosen: str | None) -> str:
    if output == _STANDARD and sys.stdout.isatty():
        raise InputError("an MRD stream cannot go to a terminal; pipe or redirect it")
    implied = "nifti" if output.name.endswith((".nii", ".nii.gz")) else None
    implied = "stream" if Target(output).is_pipe else implied
    if chosen and chosen != implied and (implied or chosen == "nifti"):
        raise InputError(f"--format {chosen} does not suit the output {output}")
    return implied or chosen or "h5"
