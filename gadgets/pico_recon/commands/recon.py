"""`pico-recon recon`: replay raw data through the pipeline."""

import logging
from argparse import Namespace

from ..base.errors import describe
from ..base.text import printable
from .options import input_files
from .replay import Replay
from .targets import plan

logger = logging.getLogger("pico_recon")


def run(arguments: Namespace) -> int:
    jobs = plan(
        arguments.input,
        arguments.output,
        arguments.format,
        arguments.overwrite,
        input_files(arguments),
    )
    replay = Replay.of(arguments)
    if len(jobs) == 1:
        return replay.run(*jobs[0])
    statuses = []
    for source, target in jobs:
        print(printable(str(source)), flush=True)
        try:
            statuses.append(replay.run(source, target))
        except Exception as error:  # one bad file must not cost the others
            logger.error(
                "%s", printable(f"{source}: {describe(error)}"), exc_info=arguments.verbose
            )
            statuses.append(2)
    return 2 if min(statuses) == 2 else int(any(statuses))
