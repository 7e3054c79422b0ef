"""The errors that a user can act on."""

import re

_COMPILER_ERROR = re.compile(r"^.*\berror( #\S+)?:.*$", re.MULTILINE)


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause."""


class TruncatedInput(InputError):
    """A file or stream that ends, or stops making sense, after a readable start."""


def describe(error: BaseException) -> str:
    """The message, after the error's type unless it was written for users."""
    text, kind = str(error), type(error).__name__
    if isinstance(error, InputError):
        return text
    # When NVRTC cannot compile a kernel, torch gives the whole source first, and then the cause.
    if text.startswith("\n") and (cause := _COMPILER_ERROR.search(text)):
        text = cause[0]
    return f"{kind}: {text.strip()}" if text.strip() else kind
