"""What the reader of each file format gives: columns, and their rows a chunk at a time."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

CHUNK_BYTES = 1 << 20
Kind = Literal["number", "stamp", "text", "empty"]


@dataclass(frozen=True)
class Column:
    name: str = ""
    unit: str = ""  # from a row of units
    kind: Kind = "number"  # a stamp is a date or a time of day, read as seconds; text is read as NaN
    period: float | None = None  # at which stamps start again from 0


@dataclass(frozen=True)
class Chunk:
    values: np.ndarray  # rows x columns, at least one row
    lines: np.ndarray  # where each row is in the file, for messages
    done: float  # the share of the file read so far


@dataclass
class Table:
    columns: list[Column]
    # Reads from the start. A cell that makes no sense is an error in the given columns, and NaN elsewhere.
    chunks: Callable[[Collection[int]], Iterator[Chunk]]
    format: Literal["text", "array", "signals"]  # "signals": every column is known to be a channel
    rate: float | None = None  # as the file states it
    rate_source: str = ""
    remarks: list[str] = field(default_factory=list)

    def label(self, position: int) -> str:
        return self.columns[position].name or str(position)


def row_ranges(rows: int, row_bytes: int) -> Iterator[tuple[int, int]]:
    step = max(1, CHUNK_BYTES // row_bytes)
    return ((start, min(start + step, rows)) for start in range(0, rows, step))
