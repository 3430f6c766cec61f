"""CSV, TSV and space-aligned text."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import numpy as np

from spectrad.recordings.cells import read_number
from spectrad.recordings.dialect import Line
from spectrad.recordings.header import stated_rate
from spectrad.recordings.layout import NOT_A_ROW, Layout, find_layout
from spectrad.recordings.lines import find_encoding, read_lines
from spectrad.recordings.table import Chunk, Table

_HEAD_LINES = 2000
_FOOTER_LINES = 20  # lines after the last row that may be totals, remarks, or a row cut short
_WORDS = re.compile(r"[^\W\deE]")
_Reader = Callable[[str], float]


def read_text(path: Path) -> Table:
    encoding = find_encoding(path)
    with closing(read_lines(path, encoding)) as batches:
        head = list(islice(chain.from_iterable(lines for lines, _ in batches), _HEAD_LINES))
    layout = find_layout(head)
    # Files that were joined end to end repeat their header.
    heading = set(filter(_WORDS.search, head[: layout.first_line - 1]))
    remarks = [*layout.remarks]
    if not encoding.startswith("utf"):
        remarks.append(f"the text is not UTF-8; names are read as {encoding}")

    def chunks(strict: Collection[int]) -> Iterator[Chunk]:
        parser = _Parser(layout, strict)
        seen = 0
        for lines, done in read_lines(path, encoding):
            rows = [
                (number, text)
                for number, text in enumerate(lines, seen + 1)
                if number >= layout.first_line and not NOT_A_ROW.match(text) and text not in heading
            ]
            seen += len(lines)
            values, numbers = parser.parse(rows)
            if numbers:
                yield Chunk(values, np.array(numbers), done)
        if (remark := parser.finish()) and remark not in remarks:
            remarks.append(remark)

    table = Table(layout.columns, chunks, "text", remarks=remarks)
    if stated := stated_rate(list(enumerate(head[: layout.first_line - 1], 1))):
        table.rate, table.rate_source = stated[0], f"line {stated[1]}"
    return table


class _Parser:
    def __init__(self, layout: Layout, strict: Collection[int]) -> None:
        self._layout = layout
        self._strict = {k for k in strict if layout.columns[k].kind in ("number", "stamp")}
        self._readers = [self._reader(k) for k in range(len(layout.columns))]
        # A row may stop short only where nothing that we need would follow.
        self._fewest_cells = max(self._strict, default=0) + 1 if layout.dialect.separator else layout.width
        self._faults: list[str] = []  # since the last good row; forgiven only if no good row follows
        self._any_rows = False

    def parse(self, rows: list[Line]) -> tuple[np.ndarray, list[int]]:
        values = self._parse_clean(rows) if rows and not self._faults else None
        if values is not None:
            self._any_rows = True
            return values, [number for number, _ in rows]
        good, numbers = [], []
        for number, text in rows:
            try:
                good.append(self._parse_row(text))
            except ValueError as error:
                self._faults.append(f"line {number}: {error}")
                if len(self._faults) <= _FOOTER_LINES:
                    continue
            if self._faults:
                raise ValueError(self._faults[0])
            numbers.append(number)
            self._any_rows = True
        return np.array(good), numbers

    def finish(self) -> str | None:
        """A remark on the footer, if there was one."""
        if self._faults and not self._any_rows:
            raise ValueError(self._faults[0])
        return f"left out the end of the file, from {self._faults[0].split(';')[0]}" if self._faults else None

    def _parse_clean(self, rows: list[Line]) -> np.ndarray | None:
        """numpy's parser, several times quicker than ours, or None if anything is unusual."""
        dialect, columns, width = self._layout.dialect, self._layout.columns, self._layout.width
        if dialect.separator == dialect.decimal:
            return None
        try:
            values = np.loadtxt(
                dialect.with_points("\n".join([text for _, text in rows])).split("\n"),
                delimiter=dialect.separator,
                comments=None,
                quotechar='"',
                converters={k: self._readers[k] for k in range(width) if columns[k].kind != "number"},
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape != (len(rows), width):
            return None
        return np.pad(values, ((0, 0), (0, len(columns) - width)), constant_values=np.nan)

    def _parse_row(self, text: str) -> list[float]:
        dialect, columns = self._layout.dialect, self._layout.columns
        cells = dialect.split(text)
        if len(cells) < self._fewest_cells or any(cells[len(columns) :]):
            count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
            raise ValueError(f"{text.strip()[:40]!r} has {count}, but other rows have {self._layout.width}")
        values = [math.nan] * len(columns)
        for k, (reader, cell) in enumerate(zip(self._readers, cells, strict=False)):
            try:
                values[k] = reader(dialect.with_points(cell))
            except ValueError:
                what = "a time" if columns[k].kind == "stamp" else "a number"
                raise ValueError(
                    f"{cell[:40]!r} in column {columns[k].name or k} is not {what}; "
                    "mend it, or choose other columns with --columns"
                ) from None
        return values

    def _reader(self, position: int) -> _Reader:
        if self._layout.columns[position].kind == "text":
            return lambda cell: math.nan
        reader: _Reader = self._layout.stamps.get(position, read_number)
        if position in self._strict:
            return reader

        def lenient(cell: str) -> float:
            try:
                return reader(cell) if cell else math.nan
            except ValueError:
                return math.nan

        return lenient
