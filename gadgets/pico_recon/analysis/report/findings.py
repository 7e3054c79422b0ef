"""What is found in single frames or channels, and how like findings become one sentence."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

FEWEST_MERGED = 3  # two sentences are read as quickly as their summary


@dataclass(frozen=True)
class Finding:
    subject: str  # the frame or the channel
    text: str
    kind: str = ""  # what like findings share, where their texts differ in a number
    severity: float = 0.0  # among those of one kind


def merged(findings: Iterable[Finding], subjects: str = "frames") -> list[str]:
    """Of many like findings, the worst or else the first stands for all."""
    kinds = defaultdict(list)
    for finding in findings:
        kinds[finding.kind or finding.text].append(finding)
    sentences = []
    for alike in kinds.values():
        if len(alike) < FEWEST_MERGED:
            sentences += [f"{finding.subject}: {finding.text}" for finding in alike]
        else:
            worst = max(alike, key=lambda finding: finding.severity)
            rank = "worst" if worst.kind else "first"
            sentences.append(
                f"{worst.subject}, the {rank} of {len(alike)} such {subjects}: {worst.text}"
            )
    return sentences
