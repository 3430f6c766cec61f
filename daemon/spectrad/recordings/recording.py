"""A file as channels, a rate and numbered pieces of samples."""

import difflib
import math
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from spectrad.recordings import npy, wav
from spectrad.recordings.survey import Role, Survey
from spectrad.recordings.table import Table
from spectrad.recordings.text import read_text
from spectrad.recordings.timing import Timing, find_timing

_LEFT_OUT: dict[Role, str] = {
    "time": "times",
    "counter": "counters",
    "ramp": "steady ramps",
    "text": "text",
    "constant": "constant",
    "empty": "empty",
}


@dataclass(frozen=True)
class Piece:
    index: int  # of its first frame; a jump from the last piece's end is a gap
    data: np.ndarray  # frames x channels; NaN where a cell was empty
    done: float  # the share of the file read so far


@dataclass(frozen=True)
class Recording:
    channels: tuple[str, ...]
    rate: float
    remarks: tuple[str, ...]  # what was used, left out and assumed, for the user to check
    _table: Table
    _positions: list[int]
    _strict: Collection[int]
    _timing: Timing

    def pieces(self) -> Iterator[Piece]:
        """Reads the file from its start, in constant memory."""
        missing_before = self._timing.gap_finder()
        index = 0
        for chunk in self._table.chunks(self._strict):
            data = chunk.values[:, self._positions]
            missing = missing_before(chunk.values)
            for start, stop in pairwise(sorted({0, len(data), *np.flatnonzero(missing).tolist()})):
                index += int(missing[start])
                yield Piece(index, data[start:stop], chunk.done)
                index += stop - start


def open_recording(
    path: str | os.PathLike[str],
    rate: float | None = None,
    columns: Sequence[str] | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> Recording:
    """Checks the whole file first, so that a fault in it is found before any sample is used.

    `columns` are header names, or positions from 0. `progress` gets the share checked so far.
    """
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"--rate must be a positive number of Hz, got {rate:g}")
    try:
        table = _read_table(Path(path))
        chosen = None if columns is None else _find_columns(table, columns)
        strict = range(len(table.columns)) if chosen is None else chosen
        surveys = _survey(table, strict, progress)
        positions, left_out = _find_channels(table, surveys) if chosen is None else (chosen, [])
        timing = find_timing(table, surveys, rate)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror or error}") from None
    labels = [table.label(k) for k in positions]
    names = tuple(
        name if labels.count(name) == 1 else f"{name} [{k}]"
        for k, name in zip(positions, labels, strict=True)
    )
    remarks = (f"columns: {', '.join(names)}", *left_out, *timing.remarks, *table.remarks)
    return Recording(names, timing.rate, remarks, table, positions, strict, timing)


def _read_table(path: Path) -> Table:
    if path.exists() and not path.is_file() and not path.is_dir():
        raise ValueError("a pipe or device cannot be read twice; save it to a file first")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith(wav.SIGNATURES):
        return wav.read_wav(path)
    if start.startswith(npy.SIGNATURE):
        return npy.read_npy(path)
    if path.suffix.lower() in (".wav", ".npy"):
        raise ValueError(f"the file does not start as a {path.suffix[1:].upper()} file does")
    return read_text(path)


def _survey(table: Table, strict: Collection[int], progress: Callable[[float], None]) -> list[Survey]:
    if table.format == "signals":
        return []
    surveys = [Survey(column) for column in table.columns]
    for chunk in table.chunks(strict):
        for survey, values in zip(surveys, chunk.values.T, strict=True):
            survey.add(values, chunk.lines)
        progress(chunk.done)
    return surveys


def _find_channels(table: Table, surveys: list[Survey]) -> tuple[list[int], list[str]]:
    """The columns that are signals, and a remark on each kind that is not."""
    roles: list[Role] = [survey.role() for survey in surveys] or ["channel"] * len(table.columns)
    # Loggers fill text files with unused columns. In an array, a flat column is a dead sensor.
    if table.format != "text":
        roles = ["channel" if role in ("constant", "empty") else role for role in roles]
    elif "channel" not in roles:
        roles = ["channel" if role == "constant" else role for role in roles]
    remarks = []
    for role, what in _LEFT_OUT.items():
        # A trailing separator makes an empty column with no name, which nobody thinks of as one.
        found = [
            k for k, has in enumerate(roles) if has == role and (role != "empty" or table.columns[k].name)
        ]
        if found:
            remarks.append(f"left out as {what}: {', '.join(map(table.label, found))}")
    if "channel" not in roles:
        raise ValueError(f"no column holds a signal ({'; '.join(remarks)}); choose some with --columns")
    return [k for k, role in enumerate(roles) if role == "channel"], remarks


def _find_columns(table: Table, wanted: Sequence[str]) -> list[int]:
    positions = [_find_column(table, name.strip()) for name in wanted]
    for k in positions:
        if positions.count(k) > 1:
            raise ValueError(f"--columns names column {table.label(k)} twice")
        if table.columns[k].kind in ("text", "stamp"):
            raise ValueError(f"column {table.label(k)} does not hold numbers")
    return positions


def _find_column(table: Table, name: str) -> int:
    names = [column.name for column in table.columns]
    if name.isdecimal() and int(name) < len(names):
        return int(name)
    found = [k for k, has in enumerate(names) if has == name]
    found = found or [k for k, has in enumerate(names) if has.casefold() == name.casefold()]
    if name and len(found) == 1:
        return found[0]
    if name and found:
        raise ValueError(f"several columns are named {name!r}; give one of the positions {found}")
    known = [has for has in names if has]
    near = difflib.get_close_matches(name, known, 1)
    hint = f"did you mean {near[0]!r}?" if near else f"the positions are 0 to {len(names) - 1}"
    listing = f" and the names are {', '.join(known)[:300]}" if known and not near else ""
    raise ValueError(f"--columns: there is no column {name!r}; {hint}{listing}")
