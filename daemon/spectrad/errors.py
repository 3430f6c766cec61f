"""The error that tells a caller's mistake from a fault of our own. Every package may import this module."""


class InputError(ValueError):
    """A wrong call or bad input. Its message names the cause.

    The command line prints it as one line, and ends with status 2. Any other ValueError, such as one from
    numpy, is a fault of ours: it gets a traceback and status 1.
    """
