"""The errors that a user can act on."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause."""


class TruncatedInput(InputError):
    """A file or stream that ends, or stops making sense, after a readable start."""


def describe(error: Exception) -> str:
    """The message, after the error's type unless it was written for users."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
