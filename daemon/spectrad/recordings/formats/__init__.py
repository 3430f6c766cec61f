"""The table of file formats, and a module for each whose `read(path)` gives its samples."""

import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from spectrad.errors import InputError
from spectrad.recordings.table import SampleTable, find_columns


class FileFormat(NamedTuple):
    name: str
    module: str  # below `spectrad.recordings`; imported only when a file needs it
    signature: bytes  # a pattern for the file's first bytes
    suffixes: tuple[str, ...] = ()  # a file so named is never taken for text


FORMATS = (
    FileFormat("WAV", "formats.wav", rb"RIFF|RIFX|RF64|BW64", (".wav",)),
    FileFormat("NPY", "formats.npy", rb"\x93NUMPY", (".npy",)),
)
_TEXT = FileFormat("text", "text.reader", b"")


def read_table(path: Path, wanted: Sequence[str] | None) -> tuple[SampleTable, list[int] | None]:
    """The file's table, and the positions in it of the `wanted` columns."""
    table = import_module(f"spectrad.recordings.{_find_format(path).module}").read(path)
    return table, None if wanted is None else find_columns(table.columns, wanted)


def _find_format(path: Path) -> FileFormat:
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError("a pipe or device cannot be read twice; save it to a file first")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise InputError("the file is empty")
    for form in FORMATS:
        if re.match(form.signature, start, re.DOTALL):
            return form
    for form in FORMATS:
        if path.suffix.lower() in form.suffixes:
            raise InputError(f"the file does not start as a {form.name} file does")
    return _TEXT
