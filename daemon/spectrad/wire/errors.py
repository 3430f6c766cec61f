"""Why a message is refused."""

import reprlib

from spectrad.errors import InputError

# These are metric labels, so the set is small and fixed.
REASONS = (
    "framing",  # the wrong number of ZeroMQ frames, or a raw frame that does not divide into samples
    "name",  # the stream's name is empty, too long or not UTF-8
    "size",  # too many bytes, or too many values outside a binary array
    "nesting",  # lists and maps nested too deeply
    "malformed",  # not a msgpack map
    "data",  # no samples, or not numbers, or a shape that does not fit them
    "channels",  # too many channels, or names or units that do not fit them
    "rate",
    "index",
    "time",
)


class Rejected(InputError):
    """A message that cannot be used. The text is for the log and `reason` is for the metric."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1])


def brief(value: object) -> str:
    """A sender's value, short enough for a log line whatever it holds."""
    return reprlib.repr(value[:32] if isinstance(value, bytes) else value)
