"""The table of an earlier run, also after a spreadsheet has saved it in a form of its own."""

import codecs
import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

from .table import COLUMNS, Row, Status, as_bytes, cell

_FIGURES = ("snr_median", "g_median", "seconds")
_FEWEST_COLUMNS = 4  # of ours: many other tables have a file and a status too
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class EarlierTable:
    """It supplies the figures of finished files. Whether an output is whole is for that to say."""

    def __init__(self, path: Path) -> None:
        try:
            self.content = path.read_bytes() if path.is_file() else b""
        except OSError:
            self.content = b""
        self.is_as_written = False
        self._cells: dict[str, dict[str, str]] = {}
        text = _decoded(self.content)
        # Even if its cells cannot be told apart any more, as when each line has become one cell.
        self.is_ours = any(_is_heading(re.findall(r"\w+", line)) for line in text.splitlines())
        for delimiter in ",;\t|":
            if not self._cells:
                self._read(text, delimiter)

    def _read(self, text: str, delimiter: str) -> None:
        try:
            file = io.StringIO(text, newline="")
            lines = list(csv.reader(file, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return
        for number, line in enumerate(lines):
            names = [re.sub(r"[ -]", "_", name.strip().lower()) for name in line]
            if _is_heading(names):
                rows = [dict(zip(names, cells, strict=False)) for cells in lines[number + 1 :]]
                self._cells = {_key(row["file"]): row for row in rows if row.get("file")}
                self._decimal = _decimal_mark(rows, delimiter)
                self.is_ours = True
                self.is_as_written = lines[0] == COLUMNS and as_bytes(lines) == self.content
                return

    def other_rows(self, names: Iterable[str]) -> list[Row]:
        """Those of the finished files that are not among `names`."""
        own = set(map(_key, names))
        rows = (self.row(cells["file"]) for key, cells in self._cells.items() if key not in own)
        return [row for row in rows if row.status is not Status.SKIPPED]

    def row(self, name: str) -> Row:
        """For a file whose output is there. A figure that is in doubt is left out."""
        cells = self._cells.get(_key(name), {})
        status = cells.get("status", "").strip().lower()
        if status not in (Status.DONE.value, Status.PARTIAL.value):
            return Row(name, Status.SKIPPED)
        frames, snr, g, seconds = (self._number(cells.get(n, "")) for n in ("frames", *_FIGURES))
        texts = (cells.get(column, "").strip() for column in ("warnings", "message"))
        return Row(name, Status(status), round(frames) if frames else None, snr, g, seconds, *texts)

    def _number(self, text: str) -> float | None:
        text = text.strip().lstrip("'")
        is_plain = re.fullmatch(rf"\d+([{self._decimal}]\d*)?([eE][-+]?\d\d?)?", text)
        return float(text.replace(",", ".")) if is_plain else None


def _is_heading(names: list[str]) -> bool:
    return {"file", "status"} <= {*names} and len({*names} & {*COLUMNS}) >= _FEWEST_COLUMNS


def _key(name: str) -> str:
    """A spreadsheet may drop the apostrophe that keeps a name from being a formula."""
    return cell(name.strip()).lstrip("' ")


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _decimal_mark(rows: list[dict[str, str]], delimiter: str) -> str:
    """From a figure that shows it. Where cells end in semicolons, it is usually the comma."""
    for figure in (row.get(name, "").strip() for row in rows for name in _FIGURES):
        found = re.fullmatch(r"\d+([.,])\d+", figure)
        if found and not _MAY_BE_THOUSANDS.fullmatch(figure):
            return found[1]
    return "," if delimiter == ";" else "."
