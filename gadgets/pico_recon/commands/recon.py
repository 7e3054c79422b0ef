"""`pico-recon recon`: replay raw data through the pipeline."""

import contextlib
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

from ..base.errors import describe
from ..base.text import printable
from ..formats.targets import plan
from .archive.run import run_archive
from .options import input_files
from .replay import Replay

logger = logging.getLogger("pico_recon")


def run(arguments: Namespace) -> int:
    if arguments.jobs is not None or arguments.scheduler or arguments.skip_done:
        return run_archive(arguments)
    jobs = plan(
        arguments.input,
        arguments.output,
        arguments.format,
        arguments.overwrite,
        input_files(arguments),
        patient_details=not arguments.no_patient_details,
        is_folder=arguments.output_is_folder,
    )
    if str(arguments.output) == "-":
        ((source, target),) = jobs
        with _standard_output_alone() as stream:
            destination = replace(target.destination, standard_output=stream)
            return Replay.of(arguments).run(source, replace(target, destination=destination))
    replay = Replay.of(arguments)
    if len(jobs) == 1:
        return replay.run(*jobs[0])
    statuses = []
    for source, target in jobs:
        print(printable(str(source)), flush=True)
        try:
            statuses.append(replay.run(source, target))
        except Exception as error:  # the other files are still reconstructed
            logger.error(
                "%s", printable(f"{source}: {describe(error)}"), exc_info=arguments.verbose
            )
            statuses.append(2)
    if all(status == 2 for status in statuses):  # nothing was written for any input
        return 2
    return 1 if any(statuses) else 0


@contextlib.contextmanager
def _standard_output_alone() -> Iterator[BinaryIO | None]:
    """Whatever else prints meanwhile, as a user's method may, goes to standard error."""
    printed, is_callers = sys.stdout, sys.stdout is not sys.__stdout__
    if is_callers:  # a program that calls us has put its own in place
        yield None
        return
    printed.flush()
    with open(os.dup(printed.fileno()), "wb") as stream:
        os.dup2(sys.stderr.fileno(), printed.fileno())
        try:
            yield stream
        finally:
            printed.flush()
            os.dup2(stream.fileno(), printed.fileno())
