"""One scan on a connection, through the pipeline and back."""

import contextlib
import logging
from collections.abc import Iterator, Sequence

from ..base.errors import InputError, describe
from ..formats.mrd.wire import Stream, image_message
from ..pipeline import Outcome, Pipeline
from .replies import Replies
from .spool import Spool

logger = logging.getLogger(__name__)


def answer(pipeline: Pipeline, replies: Replies, warnings: Sequence[str] = ()) -> None:
    """`warnings` on the settings come before the first result: a noise scan needs no settings."""
    for item in pipeline:
        for warning in warnings:
            replies.log(logging.WARNING, warning)
        warnings = ()
        if isinstance(item, Outcome):
            for level, text in item.messages():
                replies.log(level, text)
        else:
            replies.write(image_message(item))


@contextlib.contextmanager
def reporting(stream: Stream, spool: Spool, replies: Replies) -> Iterator[None]:
    """Whatever fails inside reaches the peer as a message, once the peer has sent everything."""
    try:
        yield
    except (ConnectionError, TimeoutError):
        raise  # nobody is left to tell
    except Exception as error:
        logger.debug("scan failed", exc_info=True)
        replies.log(logging.ERROR, describe(error))
    with contextlib.suppress(InputError):
        for _ in stream.readouts():
            pass
    if not stream.closed:
        spool.discard()
    replies.finish()
