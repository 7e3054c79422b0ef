"""The table of every file's status and figures, as CSV and on the terminal."""

import csv
import dataclasses
import enum
import io
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...base.safe_files import replacing
from ...base.text import printable

NAME = "summary.csv"
_STARTS_A_FORMULA = ("=", "+", "-", "@")  # in a spreadsheet
_ENCODING = "utf-8-sig"  # without the mark, Excel misreads names outside ASCII


class Status(str, enum.Enum):
    DONE = "done"
    PARTIAL = "partial"  # some frames failed, and the rest were written
    FAILED = "failed"
    SKIPPED = "skipped"  # its output was there, and no earlier table gives its figures
    NOT_RUN = "not run"


@dataclass(frozen=True)
class Row:
    file: str
    status: Status
    frames: int | None = None
    snr_median: float | None = None  # over the frames, of each one's median in the object
    g_median: float | None = None
    seconds: float | None = None
    warnings: str = ""  # their codes
    message: str = ""

    def cells(self) -> list[str]:
        values = dataclasses.asdict(self) | {"status": self.status.value}
        return [_cell(value) for value in values.values()]


_COLUMNS = [field.name for field in dataclasses.fields(Row)]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    text = "" if value is None else printable(str(value))
    return f"'{text}" if text.lstrip().startswith(_STARTS_A_FORMULA) else text


def write_table(path: Path, rows: Iterable[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([_COLUMNS, *(row.cells() for row in rows)])
    with replacing(path) as partial:
        partial.write_bytes(text.getvalue().encode(_ENCODING))


class EarlierTable:
    """What an earlier run wrote of the files that it finished."""

    def __init__(self, path: Path) -> None:
        try:
            with path.open(encoding=_ENCODING, newline="") as file:
                self._cells = {row["file"]: row for row in csv.DictReader(file)}
        except (OSError, ValueError, KeyError, csv.Error):
            self._cells = {}
        self.is_ours = any(list(cells) == _COLUMNS for cells in self._cells.values())

    def other_rows(self, names: Iterable[str]) -> list[Row]:
        """Those of the finished files that are not among `names`."""
        own = set(map(_cell, names))
        rows = (self.row(name) for name in self._cells if name not in own)
        return [row for row in rows if row.status is not Status.SKIPPED]

    def row(self, name: str) -> Row:
        """For a file whose output is there."""
        try:
            cells = self._cells[_cell(name)]
            status = Status(cells["status"])
            numbers = [float(cells[n]) if cells[n] else None for n in _COLUMNS[3:6]]
            snr, g, seconds = numbers
            if status in (Status.DONE, Status.PARTIAL):
                frames = int(cells["frames"])
                return Row(
                    name, status, frames, snr, g, seconds, cells["warnings"], cells["message"]
                )
        except (KeyError, ValueError, TypeError):
            pass  # a spreadsheet may have saved it in another form
        return Row(name, Status.SKIPPED)


def as_text(rows: Iterable[Row]) -> str:
    """The columns up to the medians, aligned."""
    shown = _COLUMNS.index("g_median") + 1
    lines = [cells[:shown] for cells in (_COLUMNS, *(row.cells() for row in rows))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in lines)
