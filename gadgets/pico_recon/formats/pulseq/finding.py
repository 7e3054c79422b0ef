"""Which sequence made a scan. A header can choose one by its hash alone, and never by a name."""

import functools
import re
from pathlib import Path

from ...base.errors import InputError
from ...base.text import parse_xml, xml_body
from .file import content_of, hash_of
from .sequence import Sequence, sequence_of

_HASH = re.compile(r"(?<![0-9a-f])[0-9a-f]{32}(?![0-9a-f])", re.IGNORECASE)
_OF_A_SEQUENCE = re.compile(r"seq", re.IGNORECASE)  # as in PulseqHash or tSequenceVariant
_NAMES = ("measurementinformation/sequencename", "measurementinformation/protocolname")
_REMEMBERED_HASHES = 4096


def marks_of(document: bytes) -> tuple[bool, str]:
    """Whether an ISMRMRD header shows a Pulseq scan, and the sequence's hash if it has that."""
    if not xml_body(document):
        return False, ""
    root = parse_xml(document, "the ISMRMRD header")
    texts = [
        one.findtext("value") or ""
        for one in root.iterfind("userparameters/userparameterstring")
        if _OF_A_SEQUENCE.search(one.findtext("name") or "")
    ]
    texts += [root.findtext(name) or "" for name in _NAMES]
    found = _HASH.search(" ".join(texts))
    is_pulseq = bool(found) or any("pulseq" in text.lower() for text in texts)
    return is_pulseq, found[0].lower() if found else ""


def given_sequence(path: Path, stated: str) -> Sequence:
    """The user's, unless the scan states another hash."""
    content = content_of(path)
    if stated and hash_of(content) != stated:
        raise InputError(
            f"{path} is not the sequence of this scan: its content has the hash "
            f"{hash_of(content)}, and the scan was made with {stated}"
        )
    return sequence_of(content, path.name)


def sequence_in(folder: Path, stated: str) -> Sequence | None:
    """Among the `.seq` files of the folder itself. Those that cannot be read are passed over."""
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".seq")
    except OSError:
        return None
    for path in paths:
        try:
            status = path.stat()
            if _hash_at(path, status.st_size, status.st_mtime_ns) != stated:
                continue
            content = content_of(path)
        except (InputError, OSError):
            continue
        if hash_of(content) == stated:
            return sequence_of(content, path.name)
    return None


@functools.lru_cache(maxsize=_REMEMBERED_HASHES)
def _hash_at(path: Path, _size: int, _time: int) -> str:
    """An archive or a server looks through one folder for each scan."""
    return hash_of(content_of(path))
