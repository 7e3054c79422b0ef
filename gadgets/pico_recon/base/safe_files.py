"""Writing files so that a crash or a full disk never leaves one that looks whole."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .errors import InputError
from .work_folders import is_hidden_work, work_folder

Moves = list[tuple[Path, Path]]  # (source, target)


class NameTaken(InputError):
    """A finished result could not take its name, and is `kept` elsewhere."""

    def __init__(self, cause: Exception, kept: list[Path]) -> None:
        why = str(cause)
        if isinstance(cause, FileExistsError):
            why = f"{cause.filename2 or cause.filename} exists"
        self.kept = " and ".join(map(str, kept))
        super().__init__(f"{why}. This run's result is kept as {self.kept}")


def check_target(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise unless `path` may be written. None of the `inputs` is ever replaced."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not os.path.lexists(path):
        return
    if is_an_input(path, inputs):
        raise InputError(f"{path} is an input, and is never replaced")
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not overwrite:
        raise InputError(f"{path} exists; add --overwrite to replace it")


def is_an_input(path: Path, inputs: Iterable[Path]) -> bool:
    return any(_is_same(path, source) for source in inputs)


def _is_same(path: Path, source: Path) -> bool:
    try:
        source_status = os.fstat(0) if str(source) == "-" else source.stat()  # 0: standard input
        return os.path.samestat(path.stat(), source_status)
    except OSError:
        return False


@contextlib.contextmanager
def staging(output: Path) -> Iterator[Path]:
    """A hidden folder beside `output`, for the files that `publish` is to name.

    It is always removed. A failure to write in it is reported as one to write `output`.
    """
    try:
        with work_folder(output) as folder:
            yield folder
    except OSError as error:
        about_another_file = error.filename and not is_hidden_work(Path(str(error.filename)))
        if about_another_file or not error.strerror:
            raise
        raise InputError(f"cannot write {output}: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool = True, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """A hidden file to write to, which is then published as `path`."""
    with staging(path) as folder:
        yield folder / path.name
        publish([(folder / path.name, path)], overwrite, inputs)


def write_all(files: list[tuple[Path, bytes]], overwrite: bool, inputs: list[Path]) -> None:
    """Write the files under hidden names, and `publish` them once all are written."""
    if len({path.resolve() for path, _ in files}) < len(files):
        raise InputError("two outputs have the same name")
    with contextlib.ExitStack() as stack:
        folders: dict[Path, Path] = {}
        moves = []
        for path, content in files:
            if path.parent not in folders:
                folders[path.parent] = stack.enter_context(staging(path))
            moves.append((folders[path.parent] / path.name, path))
            moves[-1][0].write_bytes(content)
        publish(moves, overwrite, inputs)


def publish(
    moves: Moves, overwrite: bool, inputs: Sequence[Path] = (), earlier: Sequence[Path] = ()
) -> None:
    """Give finished files in `staging` their names, in order: all of them, or none.

    With `overwrite`, the files of an `earlier` output are removed first, in order. Without it,
    they are in the way. If anything is, this keeps the finished files and raises `NameTaken`.
    """
    for source, _ in moves:
        with source.open("rb+") as file:
            os.fsync(file.fileno())
    earlier = [path for path in earlier if not is_an_input(path, inputs)]
    try:
        for path in [*(target for _, target in moves), *earlier]:
            check_target(path, overwrite, inputs)
        if not overwrite:
            rename_all(moves, overwrite=False)
        elif len(moves) == 1 and not earlier:
            moves[0][0].replace(moves[0][1])  # in one step, so that there always is an output
        else:
            rename_all(_out_of_the_way(moves, earlier) + moves)
    except (InputError, FileExistsError) as error:
        raise NameTaken(error, keep(moves)) from None


def _out_of_the_way(moves: Moves, earlier: Sequence[Path]) -> Moves:
    """Of what is replaced, into `staging`. The last file to arrive is the first to go."""
    beside = dict.fromkeys(earlier, moves[0][0])
    beside |= {target: source for source, target in reversed(moves)}
    return [
        (path, source.with_name(f".earlier_{number}"))
        for number, (path, source) in enumerate(beside.items())
        if os.path.lexists(path)
    ]


def spare_name() -> str:
    """For a result that cannot have its own name."""
    return f"kept-{secrets.token_hex(4)}"


def keep(moves: Moves) -> list[Path]:
    """Several files keep their names in a new folder, since they may refer to each other."""
    if len(moves) == 1:
        ((source, target),) = moves
        kept = target.with_name(f"{target.stem[:50]}.{spare_name()}{target.suffix[:10]}")
        _rename_unless_taken(source, kept)
        return [kept]
    folders: dict[Path, Path] = {}
    for source, target in moves:
        if target.parent not in folders:
            folders[target.parent] = target.with_name(spare_name())
            folders[target.parent].mkdir()
        source.rename(folders[target.parent] / target.name)
    return list(folders.values())


def write_to_disk(path: Path, content: bytes) -> None:
    """Return only once the file would survive a power cut."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def rename_all(moves: Moves, overwrite: bool = True) -> None:
    """Rename each file in order. After an error or Ctrl-C, all are back in place.

    Without `overwrite`, a target that exists raises `FileExistsError`.
    """
    rename = Path.rename if overwrite else _rename_unless_taken
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            rename(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
            elif _is_same(target, source):  # stopped between the link and the unlink
                target.unlink()
        raise


def _rename_unless_taken(source: Path, target: Path) -> None:
    """The system itself refuses a name that is taken, so no file can slip in after a test."""
    try:
        os.link(source, target, follow_symlinks=False)
    except FileExistsError:
        raise
    except (OSError, NotImplementedError):  # no hard links, as on FAT and many network disks
        target.touch(exist_ok=False)
        try:
            source.replace(target)
        except BaseException:
            if os.path.lexists(source):
                target.unlink()
            raise
    else:
        source.unlink()
