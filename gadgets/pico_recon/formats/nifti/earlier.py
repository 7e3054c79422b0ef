"""What an earlier run has left under an output's name, and what a run may replace."""

import os
from pathlib import Path

from ...base.errors import InputError
from ...base.safe_files import check_target
from ..completeness import MARK, State, state_of
from ..output import IMAGE, SERIES, Destination
from .marks import PART, description, description_in, read_sidecar
from .names import Names
from .unmarked import unmarked_files


def nifti_state(path: Path) -> State:
    """The first image is the first file to arrive, and its sidecar the last."""
    names, found = Names.of(path), description_in(path)
    first = read_sidecar(names.sidecar())
    if found == b"" and first and PART not in first:
        return State.UNMARKED
    if found != description(1, IMAGE):
        return State.ABSENT
    if PART not in first:
        return State.INCOMPLETE
    for stack in range(1, first[PART]["stacks"] + 1):
        part = (read_sidecar(names.sidecar(stack)) if stack > 1 else first).get(PART)
        if not part or part["stack"] != stack:
            return State.INCOMPLETE
        for series in SERIES:
            is_there = description_in(names.volume(stack, series)) == description(stack, series)
            if series.name in part["series"] and not is_there:
                return State.INCOMPLETE
    return state_of(first.get(MARK))


def earlier_files(names: Names) -> list[Path]:
    """In the order in which to remove them: the first sidecar first, and the first image last."""
    files = list(unmarked_files(names))
    for stack in names.stacks_in_folder():
        if read_sidecar(names.sidecar(stack)).get(PART, {}).get("stack") == stack:
            files.append(names.sidecar(stack))
        for series in SERIES:
            if description_in(names.volume(stack, series)) == description(stack, series):
                files.append(names.volume(stack, series))
    return sorted(files, key=lambda path: (path != names.sidecar(), path == names.volume()))


def check_ahead(names: Names, destination: Destination) -> None:
    """Refuse what is known before the reconstruction. Which maps it will make is not."""
    usual = [*(names.volume(1, series) for series in SERIES), names.sidecar()]
    for path in usual:
        check_target(path, destination.overwrite, destination.inputs)
    earlier = earlier_files(names)
    for path in [] if destination.overwrite else earlier:
        check_target(path, overwrite=False)
    check_others(names, [names.volume(), names.sidecar()], earlier, destination)


def check_others(
    names: Names, targets: list[Path], earlier: list[Path], destination: Destination
) -> None:
    """Raise if writing the `targets` would harm a file that is not of the `earlier` output."""
    image = names.volume()
    replaceable = set(earlier)
    if os.path.lexists(image):
        for other in names.shorter():
            if other.volume().exists() and image in earlier_files(other):
                raise InputError(f"{image} is a part of {other.volume()}; choose another name")
        replaceable |= {image, names.sidecar()}  # whoever wrote them, since the user names them
    elif names.sidecar().exists() and (others := names.with_other_endings()):
        raise InputError(f"{names.sidecar()} is the sidecar of {others[0]}; choose another name")
    for path in targets:
        if path != image and path.name.casefold() in destination.neighbours:
            raise InputError(f"{path} is also the output of another input; rename one of the two")
        if os.path.lexists(path) and path not in replaceable:
            raise InputError(
                f"{path} exists and is not from an earlier {image.name}, so it is never replaced; "
                "move it, or choose another name"
            )
