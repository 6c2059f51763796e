"""The errors that users are meant to see. Any other exception is a bug of ours."""


class CoflowError(Exception):
    """A failure with a message that is complete without a traceback (exit status 1)."""


class InputError(CoflowError, ValueError):
    """A bad file, option or argument. The message names the place and the remedy (exit status 2)."""
