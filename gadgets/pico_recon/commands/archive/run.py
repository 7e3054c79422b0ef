"""`pico-recon recon` with `--jobs`, `--scheduler` or `--skip-done`."""

import contextlib
import logging
import time
from argparse import Namespace
from collections.abc import Callable, Generator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from ...base import limits
from ...base.errors import InputError
from ...base.safe_files import check_target, spare_name, write_all
from ...base.text import printable
from ...formats.completeness import State
from ...formats.output_names import make_folder
from ...formats.targets import is_a_files_name, plan
from ..options import input_files
from ..progress import progress
from ..replay import Replay
from .earlier import EarlierTable
from .table import NAME, Row, Status, TableFile, as_text
from .task import Task, run_task, with_absolute_paths

logger = logging.getLogger("pico_recon")

_SAVE_SECONDS = 5.0  # between writes of the table, so that a run which is killed loses little of it
_NO_DASK = "--jobs and --scheduler need Dask; install it with: pip install 'pico-recon[cluster]'"


def run_archive(arguments: Namespace) -> int:
    """The exit status: 2 if nothing is written for any file, 1 if anything failed, else 0."""
    _check(arguments)
    absolute = with_absolute_paths(arguments)
    settings = Replay.of(arguments).settings  # bad options are refused before any worker starts
    make_folder(absolute.output)
    path = absolute.output / NAME
    earlier = EarlierTable(path)
    resumes_table = arguments.skip_done and earlier.is_ours
    check_target(path, arguments.overwrite or resumes_table, input_files(absolute))
    table = TableFile(path, arguments.overwrite or resumes_table)
    jobs = plan(
        [source.absolute() for source in arguments.input],
        absolute.output,
        arguments.format,
        arguments.overwrite,
        input_files(absolute),
        patient_details=not arguments.no_patient_details,
    )
    # No two inputs have the same name, since they would share an output.
    tasks = [Task(source.name, source, target, absolute, settings) for source, target in jobs]
    rows = {task.name: Row(task.name, Status.NOT_RUN) for task in tasks}
    others: list[Row] = []
    if arguments.skip_done:
        others = earlier.other_rows(rows)
        tasks = _still_to_do(tasks, earlier, rows)
        logger.info("%d of %d files are done, and are skipped", len(rows) - len(tasks), len(rows))
    if resumes_table and not earlier.is_as_written:
        _keep_edited_table(path, earlier.content)

    def save() -> None:
        table.save([*others, *rows.values()])

    try:
        _run(tasks, arguments, rows, save)
    except OSError as error:
        logger.error("the run broke off: %s; --skip-done takes it up again", error)
    finally:
        _note_incomplete(tasks, rows)
        save()
    print(as_text(rows.values()))
    logger.info("wrote %s", arguments.output / table.path.name)
    statuses = {row.status for row in rows.values()}
    if statuses == {Status.FAILED}:
        return 2
    return 0 if statuses <= {Status.DONE, Status.SKIPPED} and table.path == path else 1


def _still_to_do(tasks: list[Task], earlier: EarlierTable, rows: dict[str, Row]) -> list[Task]:
    """Fills in the `rows` of the others. An output that lacks anything is made again."""
    to_do, unknown = [], []
    for task in tasks:
        state, row = task.target.state(), earlier.row(task.name)
        was_partial = row.status is Status.PARTIAL
        if state is State.ABSENT:
            to_do.append(task)
        elif state is State.INCOMPLETE or (state is State.UNMARKED and was_partial):
            destination = replace(task.target.destination, overwrite=True)
            to_do.append(replace(task, target=replace(task.target, destination=destination)))
            rows[task.name] = row if was_partial else Row(task.name, Status.PARTIAL)
        else:
            # A killed run may have mended the output, and not yet the table.
            rows[task.name] = Row(task.name, Status.SKIPPED) if was_partial else row
            if state is State.UNMARKED and row.status is Status.SKIPPED:
                unknown.append(task.name)
    if unknown:
        logger.warning(
            "the outputs of %d files, first %s, are of an earlier release, and nothing says "
            "whether they are whole; remove them to have them made again",
            len(unknown),
            unknown[0],
        )
    return to_do


def _note_incomplete(tasks: list[Task], rows: dict[str, Row]) -> None:
    """The files that were stopped midway gave no row."""
    for task in tasks:
        if rows[task.name].status is Status.NOT_RUN and task.target.state() is State.INCOMPLETE:
            rows[task.name] = Row(task.name, Status.PARTIAL, message="the run was stopped")


def _keep_edited_table(path: Path, content: bytes) -> None:
    copy = path.with_stem(f"{path.stem}.{spare_name()}")
    write_all([(copy, content)], overwrite=False, inputs=[])
    logger.info("%s was edited, so it is kept as %s", path.name, copy.name)


def _check(arguments: Namespace) -> None:
    if arguments.jobs is not None:
        if arguments.jobs < 1:
            raise InputError(f"--jobs must be 1 or more, not {arguments.jobs}")
        limits.check("--jobs", arguments.jobs, limits.JOBS)
    if "-" in map(str, [*arguments.input, arguments.output]):
        raise InputError("--jobs, --scheduler and --skip-done take files, and not a stream")
    named_as_file = is_a_files_name(arguments.output, arguments.format)
    if arguments.output.is_file() or (named_as_file and not arguments.output_is_folder):
        raise InputError(
            f"--jobs, --scheduler and --skip-done need a folder, not {arguments.output}"
        )
    if arguments.jobs or arguments.scheduler:
        try:
            import distributed  # noqa: F401
        except ImportError:
            raise InputError(_NO_DASK) from None


def _run(
    tasks: list[Task], arguments: Namespace, rows: dict[str, Row], save: Callable[[], None]
) -> None:
    """Fill in the `rows` of the `tasks`, and show each as it comes."""
    saved = time.monotonic()
    with (
        contextlib.closing(_results(tasks, arguments)) as results,
        progress(len(tasks), "file") as bar,
    ):
        for count, row in enumerate(results, start=1):
            if row.status is Status.FAILED and rows[row.file].status is Status.PARTIAL:
                rows[row.file] = replace(rows[row.file], message=row.message)  # it is still there
            else:
                rows[row.file] = row
            tqdm.write(printable(f"{count}/{len(tasks)} {row.file}: {row.status.value}"))
            if row.message:
                logger.error("%s: %s", row.file, row.message)
            if row.warnings:
                logger.warning("%s: %s", row.file, row.warnings)
            bar.update()
            if time.monotonic() > saved + _SAVE_SECONDS:
                save()
                saved = time.monotonic()


def _results(tasks: list[Task], arguments: Namespace) -> Generator[Row, None, None]:
    if not (tasks and (arguments.jobs or arguments.scheduler)):
        yield from map(run_task, tasks)
        return
    from . import cluster  # Dask is optional

    if arguments.scheduler:
        connection = cluster.remote_client(arguments.scheduler)
    else:
        connection = cluster.local_client(min(arguments.jobs, len(tasks)))
    with connection as client:
        yield from cluster.results(client, tasks)
