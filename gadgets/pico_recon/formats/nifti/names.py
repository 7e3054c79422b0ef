"""The names of an output's files: `out.nii`, `out_g.nii`, `out.json`, `out_2.nii` and so on."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from ..output import IMAGE, SERIES, Series

_NAME = re.compile(r"(.*)(\.nii(?:\.gz)?)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Names:
    """Stacks are counted from 1."""

    folder: Path
    stem: str
    ending: str  # as the user typed it

    @classmethod
    def of(cls, path: Path) -> "Names":
        match = _NAME.fullmatch(path.name)
        return cls(path.parent, *match.groups()) if match else cls(path.parent, path.name, "")

    def volume(self, stack: int = 1, series: Series = IMAGE) -> Path:
        return self.folder / f"{self._stem(stack, series)}{self.ending}"

    def sidecar(self, stack: int = 1) -> Path:
        return self.folder / f"{self._stem(stack, IMAGE)}.json"

    def stacks_in_folder(self) -> list[int]:
        """1, and every number that follows the stem in some file's name."""
        numbered = re.compile(rf"{re.escape(self.stem)}_([1-9][0-9]*)[._]", re.IGNORECASE)
        matches = map(numbered.match, os.listdir(self.folder))
        return sorted({1, *(int(match[1]) for match in matches if match)})

    def with_other_endings(self) -> list[Path]:
        """The files in the folder that would share the sidecar."""
        others = [self.folder / n for n in os.listdir(self.folder) if n.startswith(self.stem + ".")]
        return [
            path for path in others if path != self.volume() and self.of(path).stem == self.stem
        ]

    def shorter(self) -> list["Names"]:
        """The outputs of which a map or a further stack would have this output's name."""
        stems = {self.stem.removesuffix(f"_{series.name}") for series in SERIES}
        stems |= {re.sub(r"_[0-9]+\Z", "", stem) for stem in stems}
        return [Names(self.folder, stem, self.ending) for stem in sorted(stems - {self.stem})]

    def _stem(self, stack: int, series: Series) -> str:
        stem = f"{self.stem}_{stack}" if stack > 1 else self.stem
        return stem if series is IMAGE else f"{stem}_{series.name}"


def is_compressed(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
