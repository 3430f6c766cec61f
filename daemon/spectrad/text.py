"""Keeps users' text from acting on a terminal or a log. Every package may import this module.

Names come from files and from the network. They may hold terminal escapes, or line breaks that would forge a
line. Messages quote them as they are, and `printable` is applied once, where text leaves the process: by
`say` for the terminal, and by `log` for every log record.
"""

import logging
import sys
import traceback
from typing import TextIO


def printable(text: str) -> str:
    r"""The text with each control character spelled out, as in `\x1b` or `\n`."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(*lines: str, file: TextIO | None = None) -> None:
    r"""Print each line, by default to standard output. What the file cannot encode appears as `\u0394`."""
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    for line in lines:
        file.write(printable(line).encode(encoding, "backslashreplace").decode(encoding) + "\n")
    file.flush()


def traceback_lines(error: BaseException) -> list[str]:
    """Indented, so that a line break in the error's message cannot start a line that looks like ours."""
    return [f"  {printable(line)}" for line in "".join(traceback.format_exception(error)).splitlines()]


def _make_printable(record: logging.LogRecord) -> bool:
    record.msg, record.args = printable(record.getMessage()), ()
    if record.exc_info and record.exc_info[1]:
        record.exc_text = "\n".join(traceback_lines(record.exc_info[1]))
    return True


log = logging.getLogger("spectrad")
log.addFilter(_make_printable)
