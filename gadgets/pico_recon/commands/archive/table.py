"""The table of every file's status and figures, as CSV and on the terminal."""

import csv
import dataclasses
import enum
import io
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ...base.safe_files import NameTaken, replacing
from ...base.text import printable

logger = logging.getLogger("pico_recon")

NAME = "summary.csv"
_STARTS_A_FORMULA = ("=", "+", "-", "@")  # in a spreadsheet
_ENCODING = "utf-8-sig"  # without the mark, Excel misreads names outside ASCII


class Status(str, enum.Enum):
    DONE = "done"
    PARTIAL = "partial"  # some frames failed or the run was stopped, and the rest were written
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
        return [cell(value) for value in values.values()]


COLUMNS = [field.name for field in dataclasses.fields(Row)]


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    text = "" if value is None else printable(str(value))
    return f"'{text}" if text.lstrip().startswith(_STARTS_A_FORMULA) else text


def as_bytes(lines: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(lines)
    return text.getvalue().encode(_ENCODING)


class TableFile:
    """Saved again and again. If another file takes its name first, it goes on under a spare one."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._overwrite = path, overwrite

    def save(self, rows: Iterable[Row]) -> None:
        try:
            with replacing(self.path, self._overwrite) as partial:
                partial.write_bytes(as_bytes([COLUMNS, *(row.cells() for row in rows)]))
        except NameTaken as error:
            logger.error("%s", error)
            self.path = Path(error.kept)
        self._overwrite = True


def as_text(rows: Iterable[Row]) -> str:
    """The columns up to the medians, aligned."""
    shown = COLUMNS.index("g_median") + 1
    lines = [cells[:shown] for cells in (COLUMNS, *(row.cells() for row in rows))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in lines)
