"""A line on the terminal that shows the frames so far, and the stage of the current one."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import NoReturn

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ..base import pacing

_REFRESH = 0.5  # seconds
_FORMAT = "{n_fmt}/{total_fmt} {unit}s, {elapsed}{postfix}"


@contextlib.contextmanager
def progress(total: int | None, unit: str) -> Iterator["tqdm[NoReturn]"]:
    """Nothing is shown unless standard error is a terminal."""
    work, done = pacing.current(), threading.Event()
    with (
        tqdm(total=total, unit=unit, leave=False, disable=None, bar_format=_FORMAT) as bar,
        logging_redirect_tqdm([logging.getLogger("pico_recon")]),
    ):

        def refresh() -> None:
            while work and not bar.disable and not done.wait(_REFRESH):
                bar.set_postfix_str(work.status)

        refresher = threading.Thread(target=refresh, daemon=True)
        refresher.start()
        try:
            yield bar
        finally:
            done.set()
            refresher.join()
