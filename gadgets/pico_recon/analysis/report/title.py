"""The title of a report: which scan it is of, and when it and its baseline were made."""

import datetime
from dataclasses import dataclass

from .baseline import Baseline


@dataclass(frozen=True)
class Title:
    """The date of the scan and the names of files are left out, since they may tell the patient."""

    scan: str
    dates: str

    @classmethod
    def of(cls, rows: dict[str, str], today: datetime.date, baseline: Baseline | None) -> "Title":
        protocol = rows.get("Protocol", "Unnamed protocol")
        dates = f"SNR report of {today}"
        if baseline:
            earlier = f"the baseline of {baseline.date}" if baseline.date else "an undated baseline"
            dates += f", against {earlier}"
        return cls(f"{protocol} on {rows.get('Scanner', 'an unnamed scanner')}", dates)

    def __str__(self) -> str:
        return f"{self.scan}: {self.dates}"
