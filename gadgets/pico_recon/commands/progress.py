"""A line on the terminal that shows the frames so far, and the current one's stage and forecast."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ..base import pacing

logger = logging.getLogger("pico_recon")

_SLOW = 10.0  # seconds that a map still needs, from which a log gets its forecast too
_LOG_EVERY = 60.0  # seconds
_REFRESH = 0.5  # seconds
_FORMAT = "{n_fmt}/{total_fmt} {unit}s, {elapsed}{postfix}"


@contextlib.contextmanager
def progress(total: int | None, unit: str) -> Iterator["tqdm[NoReturn]"]:
    """Where standard error is no terminal, it only logs the forecast of a slow map."""
    work, done = pacing.current(), threading.Event()
    with (
        tqdm(total=total, unit=unit, leave=False, disable=None, bar_format=_FORMAT) as bar,
        logging_redirect_tqdm([logger]),
    ):

        def refresh() -> None:
            logged = -math.inf
            while work and not done.wait(_REFRESH):
                if not bar.disable:
                    bar.set_postfix_str(_stage(work))
                elif (work.seconds_left or 0) >= _SLOW and time.monotonic() > logged + _LOG_EVERY:
                    logger.info("%s", _stage(work))
                    logged = time.monotonic()

        refresher = threading.Thread(target=refresh, daemon=True)
        refresher.start()
        try:
            yield bar
        finally:
            done.set()
            refresher.join()


def _stage(work: pacing.Work) -> str:
    """The forecast comes first, since a narrow terminal cuts the line short."""
    status, left = work.status, work.seconds_left
    return status if left is None else f"about {_duration(left)} left for {status}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 100 * 60 else f"{seconds / 3600:.1f} h"
