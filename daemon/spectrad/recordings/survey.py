"""What each column is, judged from its name and from a first pass over all its values."""

import math
import re
import unicodedata
from typing import Literal

import numpy as np

from spectrad.recordings.clock import Regularity, Steps
from spectrad.recordings.table import Column

Role = Literal["channel", "time", "counter", "ramp", "constant", "text", "empty"]

_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "с", "秒"], 1.0),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds", "мс"], 1e-3),
    **dict.fromkeys(["us", "μs", "usec", "μsec", "micros", "microsecond", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nanos", "nanosecond", "nanoseconds"], 1e-9),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86_400.0),
}
_TIME = re.compile(
    r"\w*(?:time|stamp|zeit)\w*|ts?|date|datum|elapsed|epoch|utc|unix|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間"
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute")
_COUNTER = re.compile(r"index|idx|counter|count|seq|sequence|samples?|frame|packet|row|n|no|nr|id|ticks?")
_EPOCH = (5e8, 5e9)  # Unix seconds from 1985 to 2128
# A spreadsheet counts days from 1900. As seconds, its steps at 1 Hz or more would mean over 80 kHz.
_SPREADSHEET_DAYS, _SPREADSHEET_STEP = (30_000, 60_000), 1.2e-5
_FEW = 0.05  # the share of steps that may go the other way: wraps, restarts and mishaps
_EXACT = 0.02  # a steady ramp's steps differ by less; a drifting signal's differ by more
_FEWEST_STEPS = 8  # fewer can rise steadily by chance
_STRAY_ROWS = 100  # in a table this long, so few numbers are settings beside it, not a signal


class Survey:
    def __init__(self, column: Column) -> None:
        self.column = column
        self.clock = Regularity()
        self.low, self.high = math.inf, -math.inf
        self._steps = Steps(column.period)
        self._whole = True
        self._up = self._down = self._flat = self._ones = self._rows = 0
        self._is_signal = False

    def add(self, values: np.ndarray, lines: np.ndarray) -> None:
        if self._is_signal:
            return
        self._rows += len(values)
        finite = values[np.isfinite(values)]
        if len(finite):
            self.low, self.high = min(self.low, float(finite.min())), max(self.high, float(finite.max()))
            self._whole = self._whole and bool((finite == np.floor(finite)).all())
        rows, changes, spans = self._steps(values)
        self._up += int((changes > 0).sum())
        self._down += int((changes < 0).sum())
        self._flat += int((changes == 0).sum())
        self._ones += int((changes == spans).sum())
        # Settled for nearly every channel by the first chunk, which keeps this pass cheap.
        self._is_signal = self.column.kind != "stamp" and min(self._up, self._down) > 100 + self._up / 4
        if not self._is_signal:
            with np.errstate(over="ignore", invalid="ignore"):
                self.clock.add(changes, spans, lines[rows])

    def role(self) -> Role:
        name, words = self.column.name, _words(self.column.name)
        if self.column.kind == "text":
            return "text"
        if self.column.kind == "stamp" or name.lower() in _DATE_PARTS:
            return "time"
        if self.low >= self.high:
            return "constant" if self.low == self.high else "empty"
        steps = self._up + self._down + self._flat
        if steps < _FEWEST_STEPS and self._rows > _STRAY_ROWS:
            return "empty"
        one_way = min(self._up, self._down) <= _FEW * max(self._up, self._down)
        if one_way and self._is_named_as_time(words):
            return "time"
        if steps < _FEWEST_STEPS or self._is_signal:
            return "channel"
        named = any(map(_COUNTER.fullmatch, words))
        if self._whole and (self._ones > (0.7 if named else 0.9) * steps or (named and one_way)):
            return "counter"
        if not one_way or self._down > self._up:
            return "channel"
        regular = self.clock.fault() is None
        if not name and (regular or self._epoch_unit() or not (self._down or self._flat)):
            return "time"
        return "ramp" if regular and self.clock.spread() < _EXACT else "channel"

    def counts_frames(self) -> bool:
        return self.clock.step == 1 and not self._flat

    def unit(self) -> tuple[float, bool] | None:
        """A time column's unit in seconds and whether that is certain, or None if it is anyone's guess."""
        if self.column.kind == "stamp":
            return 1.0, True
        words = _words(self.column.name) + _words(self.column.unit)
        if stated := next((_UNITS[word] for word in reversed(words) if word in _UNITS), self._epoch_unit()):
            return stated, True
        # Whole numbers are as often milliseconds or ticks, and a unit we do not know is not seconds.
        bracketed = re.search(r"[(\[](.*)[)\]]", self.column.name)
        unknown = _words(bracketed[1] if bracketed else self.column.unit)
        in_days = (
            _SPREADSHEET_DAYS[0] < self.low < _SPREADSHEET_DAYS[1] and self.clock.step < _SPREADSHEET_STEP
        )
        return None if self._whole or unknown or in_days else (1.0, False)

    def _is_named_as_time(self, words: list[str]) -> bool:
        if [word for word in words if word in ("t", "ts")] and self._down + self._flat > self._up:
            return False  # T is more likely a temperature that creeps
        unit_only = len(words) == 1 and words[0] in _UNITS and len(words[0]) > 1
        in_time_units = _words(self.column.unit)[:2] in ([unit] for unit in _UNITS)
        labview = words == ["x", "value"]
        return unit_only or in_time_units or labview or any(map(_TIME.fullmatch, words))

    def _epoch_unit(self) -> float | None:
        units = (1.0, 1e-3, 1e-6, 1e-9)
        return next((u for u in units if _EPOCH[0] < self.low * u and self.high * u < _EPOCH[1]), None)


def _words(name: str) -> list[str]:
    """TimeMs, time_ms and "Time (ms)" are all time and ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.lower())
