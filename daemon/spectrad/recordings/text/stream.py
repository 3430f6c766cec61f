"""Rows of text as they arrive, from a pipe or a serial port."""

import codecs
import math
import re
from collections.abc import Sequence

import numpy as np

from spectrad.errors import InputError
from spectrad.recordings.profile import is_named_as_clock
from spectrad.recordings.table import find_columns
from spectrad.recordings.text.cells import read_number
from spectrad.recordings.text.dialect import find_dialect
from spectrad.recordings.text.layout import NOT_A_ROW, TextLayout, find_layout
from spectrad.recordings.text.rows import RowParser
from spectrad.recordings.units import unit_of

_ENOUGH_LINES = 32  # to learn the layout from without waiting for `flush`; a banner is seldom half as long
_MOST_HELD = 2000  # lines kept while no layout fits, as many as a file's preamble may have
_LONGEST_LINE = 1 << 16  # characters; a row of 1,000 channels has a third of that
_CHANGE_OF_LAYOUT = 50  # bad lines in succession; more than a sensor prints when it restarts
_NOISE = re.compile(r"\x1b\[[\d;]*[A-Za-z]|[\ufeff\x00\x1a]")  # colours, byte-order marks and padding
_LINE_END = re.compile(r"\r\n?|\n")


class RowStream:
    """Turns bytes into blocks of frames x channels, which may be empty. A bad line is skipped and counted.

    A spoilt row, unlike a status line, took a frame's time, so a row of NaN stands in its place.
    The layout is learnt from the first lines. It is learnt again if the rows stop fitting it, as they do
    after a torn first row, so `channels` and `units` describe the latest block. `columns` are header
    names or positions. By default, text and columns named as times or counters are left out.
    """

    def __init__(self, columns: Sequence[str] | None = None) -> None:
        self.channels: tuple[str, ...] | None = None  # None without a header
        self.units: tuple[str, ...] = ()
        self.skipped = 0
        self.last_skipped = ""  # why
        self._wanted = columns
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unfinished = ""
        self._held: list[str] = []  # the lines since the last good row
        self._parser: RowParser | None = None
        self._positions: list[int] = []
        self._heading: set[str] = set()
        self._rows = 0  # that have fitted this layout

    def feed(self, data: bytes) -> np.ndarray:
        *lines, unfinished = _LINE_END.split(self._unfinished + self._decoder.decode(data))
        self._unfinished = unfinished[: _LONGEST_LINE + 1]
        return self._take(lines, hurry=False)

    def flush(self) -> np.ndarray:
        """Settles the layout on the few rows that have come. Call it when a slow sensor pauses."""
        return self._take([], hurry=True)

    def finish(self) -> np.ndarray:
        """The rows that are left when the input ends."""
        last, self._unfinished = self._unfinished, ""
        block = self._take([last], hurry=True)
        if self._parser is None and self._held:
            self._skip(len(self._held), "no rows of numbers were found")
            self._held = []
        return block

    def _take(self, lines: list[str], hurry: bool) -> np.ndarray:
        if _NOISE.search("".join(lines)):
            lines = [_NOISE.sub("", line) for line in lines]
        if overlong := sum(len(line) > _LONGEST_LINE for line in lines):
            self._skip(overlong, f"a line is over {_LONGEST_LINE} characters long")
        lines = [line for line in lines if len(line) <= _LONGEST_LINE and line.strip()]
        if self._parser is None:
            self._held += lines
            block = self._learn() if hurry or len(self._held) >= _ENOUGH_LINES else None
        else:
            rows_before = self._rows
            block = self._parse(self._parser, lines)
            if lines and self._rows == rows_before and len(self._held) > min(self._rows, _CHANGE_OF_LAYOUT):
                relearnt = self._learn()
                block = block if relearnt is None else relearnt
        if self._parser is None and len(self._held) > _MOST_HELD:
            self._skip(len(self._held) - _MOST_HELD, "no rows of numbers were found")
        del self._held[:-_MOST_HELD]
        return np.empty((0, len(self._positions))) if block is None else block

    def _learn(self) -> np.ndarray | None:
        """Takes the layout of the held lines and gives their rows, or None if they hold no table yet."""
        lines = self._held
        try:
            layout = find_layout(lines[-_MOST_HELD:] if self._parser else lines[:_MOST_HELD], live=True)
        except ValueError:
            return None
        start = layout.first_line - 1 + (max(0, len(lines) - _MOST_HELD) if self._parser else 0)
        named = any(column.name for column in layout.columns)
        has_text = any(column.kind == "text" for column in layout.columns)
        # A banner such as "Firmware 2.1" looks like a row with a label, until more like it follow.
        numbers = sum(column.kind == "number" for column in layout.columns)
        if has_text and not named and len(lines) - start < (2 if numbers > 1 else _ENOUGH_LINES // 4):
            return None
        if self._parser and has_text and not named:
            return None  # a run of status lines, such as "retry 7"
        positions = self._choose(layout)
        if not positions:
            return None
        if self._parser:
            self.skipped -= sum(not NOT_A_ROW.match(line) for line in lines)  # they are judged again below
        chosen = [layout.columns[k] for k in positions]
        labels = [layout.columns[k].name or str(k) for k in positions]
        unique = [
            f"{label} [{k}]" if labels.count(label) > 1 else label
            for k, label in zip(positions, labels, strict=True)
        ]
        self.channels = tuple(unique) if named else None
        self.units = tuple(map(unit_of, chosen))
        names = {cell for column in layout.columns for cell in (column.name, column.unit)}
        self._heading = {line for line in lines[:start] if set(layout.dialect.split(line)) <= names}
        for line in lines[:start]:
            if line not in self._heading and not NOT_A_ROW.match(line):
                self._skip(1, f"{line.strip()[:40]!r} is not a row")
        self._parser, self._positions = RowParser(layout, positions), positions
        self._held, self._rows = [], 0
        return self._parse(self._parser, lines[start:])

    def _choose(self, layout: TextLayout) -> list[int]:
        if self._wanted is not None:
            return find_columns(layout.columns, self._wanted)
        # Names decide, because a stream's channels must not depend on how many rows came at once.
        numeric = [k for k, column in enumerate(layout.columns) if column.kind == "number"]
        return [k for k in numeric if not is_named_as_clock(layout.columns[k])] or numeric

    def _parse(self, parser: RowParser, lines: list[str]) -> np.ndarray:
        lines = [line for line in lines if not NOT_A_ROW.match(line) and line not in self._heading]
        values = parser.parse_clean(lines)
        if values is None:
            rows = []
            for line in lines:
                try:
                    rows.append(parser.parse_row(line))
                    self._rows += 1
                    self._held.clear()
                except ValueError as error:
                    self._skip(1, str(error).partition("; mend")[0])
                    self._held.append(line)
                    if self._rows and not parser.is_status_line(line):
                        rows.append([math.nan] * parser.width)
            values = np.array(rows)
        else:
            self._held.clear()
            self._rows += len(values)
        return values[:, self._positions] if len(values) else np.empty((0, len(self._positions)))

    def _skip(self, count: int, reason: str) -> None:
        self.skipped += count
        self.last_skipped = reason


def read_row(text: str) -> list[float]:
    """One row of numbers on its own, with any usual separator. A missing value is NaN."""
    text = text.strip()
    cells = find_dialect([(1, text)], None, live=True).cells(text)
    try:
        values = [read_number(cell) for cell in (cells[:-1] if cells and not cells[-1] else cells)]
    except ValueError:
        values = []
    if all(map(math.isnan, values)):
        raise InputError(f"{text[:40]!r} is not a row of numbers")
    return values
