"""Whether an ISMRMRD file or stream of ours is whole."""

import json
import os
from pathlib import Path

import h5py

from ...base.errors import InputError
from ..completeness import MARK, Completeness, State, state_of
from .messages import Message, Source, pack

# After a stream's header. It tells a whole stream from one of a release that never said.
STREAM_PROMISE = f"<!-- {MARK}: whole, unless a TEXT message before CLOSE says not -->".encode()
_START = 1 << 20  # bytes; above the first image's meta attributes, which come before its pixels
_TAIL = 1 << 16  # bytes; above the longest mark
_TEXT_START = f'{{"{MARK}": '.encode()


def hdf5_state(path: Path) -> State:
    """The mark is an attribute of the group `dataset`, which ISMRMRD's libraries pass over."""
    try:
        if not path.is_file():
            return State.ABSENT
        # An output is never changed in place, so a viewer that has it open is no obstacle.
        with path.open("rb") as opened, h5py.File(opened, "r") as file:
            mark = file["dataset"].attrs.get(MARK)
            series = (group for name, group in file["dataset"].items() if name.startswith("image_"))
            is_ours = mark or any("PICO_Version" in str(one["attributes"][0]) for one in series)
            return state_of(mark) if is_ours else State.ABSENT
    except (OSError, KeyError, IndexError, TypeError, ValueError):
        return State.ABSENT


def stream_ending(completeness: Completeness) -> bytes:
    """CLOSE, after a TEXT if anything is missing. Some readers expect nothing but images."""
    if completeness.is_whole:
        return pack(Message.CLOSE)
    text = json.dumps({MARK: completeness.as_mark()})
    return pack(Message.TEXT, text.encode()) + pack(Message.CLOSE)


def stream_state(path: Path) -> State:
    try:
        if not path.is_file():
            return State.ABSENT
        with path.open("rb") as file:
            source = Source(file.read)
            if source.number("H") != Message.HEADER:
                return State.ABSENT
            header, start = source.text(), file.read(_START)
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
            tail = file.read()
    except (OSError, InputError):
        return State.ABSENT
    if not tail.endswith(pack(Message.CLOSE)):
        return State.ABSENT
    if not header.endswith(STREAM_PROMISE):
        return State.UNMARKED if b"PICO_Version" in start else State.ABSENT
    return State.INCOMPLETE if _TEXT_START in tail else State.WHOLE
