"""Spectrum messages as rows in time: one for each channel or each mode, as a table or as CSV."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrad.cli.display import Message, figure, hertz, peaks_by_channel, remarks, units_of
from spectrad.text import printable

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@")
# As wide as a number such as 1.234e-05.
_NUMBER_WIDTH = 9


def _rows(message: Message) -> Iterator[dict[str, Any]]:
    """Figures by column. None stands for a peak, a velocity or a mode that is not there."""
    return _mode_rows(message) if "modes" in message else _channel_rows(message)


def _mode_rows(message: Message) -> Iterator[dict[str, Any]]:
    columns = ["time", "freq", "damping", *(f"shape_{printable(name)}" for name in message["channels"])]
    rows = [[mode["freq"], mode["damping"], *mode["shape"].real.tolist()] for mode in message["modes"]]
    for row in rows or [[None] * (len(columns) - 1)]:
        yield dict(zip(columns, [message["time"], *row], strict=True))


def _channel_rows(message: Message) -> Iterator[dict[str, Any]]:
    rms = np.sqrt(np.trapezoid(message["psd"], message["freq"], axis=0)).tolist()
    for k, (unit, peaks) in enumerate(zip(units_of(message), peaks_by_channel(message), strict=True)):
        row = {"time": message["time"], "channel": message["channels"][k], "unit": unit, "rms": rms[k]}
        row["peak"] = peaks[0]["freq"] if peaks else None
        for band in message["bands"]:
            row[f"power_{band['name']}"] = band["power"][k]
            row[f"peak_{band['name']}"] = band["peak_freq"][k]
            if "velocity" in band:
                row[f"velocity_{band['name']}"] = band["velocity"][k]
        yield row


def csv_lines(message: Message) -> list[str]:
    """The first message, whose `seq` is 0, brings the header."""
    state = {"status": message["status"], "notes": " ".join(message["notes"])}
    rows = [row | state for row in _rows(message)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if not message["seq"]:
        writer.writerow(rows[0])
    writer.writerows([_csv_cell(value) for value in row.values()] for row in rows)
    return text.getvalue().splitlines()


def _csv_cell(value: str | float | None) -> str:
    if not isinstance(value, str):
        return "" if value is None else f"{value:.10g}"
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text


class TrendTable:
    """Its columns are fixed at the first message, so that each row can be printed as it comes."""

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}
        self._remarks: list[str] = []

    def lines(self, message: Message) -> list[str]:
        rows = [{key: _table_cell(key, value) for key, value in row.items()} for row in _rows(message)]
        if not self._widths:
            for key in rows[0]:
                widest = max(len(row[key]) for row in rows) if key in ("channel", "unit") else _NUMBER_WIDTH
                if widest:
                    self._widths[key] = max(widest, len(key))
            rows.insert(0, {key: key for key in self._widths})
        lines = ["  ".join(row[key].rjust(width) for key, width in self._widths.items()) for row in rows]
        earlier, self._remarks = self._remarks, remarks(message)
        # A note is said when it first appears, and a bad status every time.
        return lines + [line for line in self._remarks if line not in earlier or line.startswith("status")]


def _table_cell(key: str, value: str | float | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return printable(value)
    if key == "time":
        return f"{value:.10g}"
    return hertz(value) if key.startswith(("peak", "freq")) else figure(value)
