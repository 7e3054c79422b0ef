"""The output folder: `0001_image/00001.dcm` and so on, which appear only once all are written.

An earlier output's files are known by their names and their implementation class UID, so one that
the user has renamed is kept.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from ...base import work_folders
from ...base.errors import InputError
from ...base.safe_files import NameTaken, rename_all, spare_name
from ..completeness import MARK, State, state_of
from ..output import IMAGE, Destination
from .drafts import DicomSeries

_SERIES_FOLDER = re.compile(r"[0-9]{4,}_\w+")
_FILE = re.compile(r"[0-9]{5,}\.dcm")


def file_name(series: DicomSeries, instance: int) -> Path:
    return Path(f"{series.number:04}_{series.name}", f"{instance:05}.dcm")


def dicom_state(folder: Path) -> State:
    """The image's first file is the last to arrive, and the first to go."""
    from .dataset import attributes_of

    for path in filter(_is_ours, filter(_is_first_image, folder.glob("*/00001.dcm"))):
        attributes = attributes_of(path)
        return State.INCOMPLETE if attributes is None else state_of(attributes.get(MARK))
    return State.ABSENT


@contextlib.contextmanager
def work_folder(destination: Destination) -> Iterator[Path]:
    """A hidden folder inside the output, which is thus on the same disk. It is always removed."""
    folder = destination.path
    _check(destination)
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with work_folders.work_folder(folder / "pico-recon") as work:
            yield work
    except OSError as error:
        about_another_file = error.filename and not Path(error.filename).is_relative_to(folder)
        if about_another_file or not error.strerror:
            raise
        raise InputError(f"cannot write {folder}: {error.strerror}") from None
    finally:
        if is_new:
            _remove_if_empty(folder)


def publish(work: Path, names: list[Path], destination: Destination) -> None:
    """Move the named files from `work` to the output, in place of all those of an earlier one.

    If they may not go there, they are kept in another folder, and this raises `NameTaken`.
    """
    try:
        _check(destination)  # again, since a reconstruction takes long
        _move_in(work, names, destination)
    except (InputError, FileExistsError) as error:
        raise NameTaken(error, [_keep(work, names, destination.path)]) from None


def _keep(work: Path, names: list[Path], folder: Path) -> Path:
    result = work / "result"
    result.mkdir()
    for series in {name.parent for name in names}:
        (work / series).rename(result / series)
    try:
        return result.rename(folder.with_name(f"{folder.name[:50]}.{spare_name()}"))
    except (OSError, ValueError):  # the folder is ".", or the only one here that we can write to
        return result.rename(folder / spare_name())


def _move_in(work: Path, names: list[Path], destination: Destination) -> None:
    folder = destination.path
    replaced = _our_files(folder) if destination.may_replace else ()
    earlier = sorted(replaced, key=_is_first_image, reverse=True)
    for path in {folder / name for name in names}.difference(earlier):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} is in the way, and is not this run's to replace")
    moves = [(path, work / f"earlier_{n}") for n, path in enumerate(earlier)]
    moves += [(work / name, folder / name) for name in sorted(names, key=_is_first_image)]
    series_folders = {path.parent for path in earlier} | {folder / name.parent for name in names}
    try:
        for series in series_folders:
            series.mkdir(exist_ok=True)
        rename_all(moves, destination.may_replace)
    finally:
        for series in series_folders:
            _remove_if_empty(series)


def _check(destination: Destination) -> None:
    folder = destination.path
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"cannot write {folder}: DICOM needs a folder, and this is a file")
    is_empty = all(entry.name.startswith(".") for entry in folder.iterdir())
    if not is_empty and not destination.may_replace:
        raise InputError(
            f"{folder} exists and is not empty; add --overwrite to replace an earlier output "
            "in it, which keeps all other files"
        )


def _our_files(folder: Path) -> Iterator[Path]:
    for series in folder.iterdir():
        if _SERIES_FOLDER.fullmatch(series.name) and series.is_dir():
            yield from filter(_is_ours, series.iterdir())


def _is_ours(path: Path) -> bool:
    """By name and by content. A copy that the user has renamed is the user's."""
    from .dataset import was_written_by_us

    is_plain_file = path.is_file() and not path.is_symlink()
    return bool(_FILE.fullmatch(path.name)) and is_plain_file and was_written_by_us(path)


def _is_first_image(path: Path) -> bool:
    number, _, name = path.parent.name.partition("_")
    return number.isdigit() and name == IMAGE.name and path.name == "00001.dcm"


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
