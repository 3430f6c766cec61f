"""A time column or a counter as a sample clock: is it regular, how fast is it, and where are rows missing?"""

import math

import numpy as np

_SHORT, _LONG = 0.5, 1.5  # a step between these, in usual steps, is one frame
_MOST_SHORT = 0.01  # more short steps than this are bursts, not mishaps
_MOST_GAPS = 0.1
_BLOCK = 256  # steps whose mean shows the rate at one place in the file
_MOST_WANDER = 0.02
_BEST_CLOCK = 5e-7  # relative; digits beyond this come from floating point, not from the sensor
_LONGEST_GAP = 2.0**32  # frames; keeps a wild time from overflowing the index


class Steps:
    """The change from each row to the next, across chunks and across empty cells."""

    def __init__(self, period: float | None) -> None:
        self._period = period
        self._last = math.nan
        self._rows_since = 0

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that have a step, its size, and the number of rows that it spans."""
        rows = np.flatnonzero(np.isfinite(values))
        known = values[rows].astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            changes = np.diff(known, prepend=self._last)
        spans = np.diff(rows, prepend=-1 - self._rows_since)
        self._rows_since = len(values) - 1 - rows[-1] if len(rows) else self._rows_since + len(values)
        self._last = known[-1] if len(rows) else self._last
        if self._period:
            changes[changes < -self._period / 2] += self._period
        usable = np.isfinite(changes)
        return rows[usable], changes[usable], spans[usable]


def missing_frames(changes: np.ndarray, spans: np.ndarray, step: float) -> np.ndarray:
    """Before each row. A step backwards is a break of unknown length, and counts as one frame."""
    excess = np.minimum(changes, _LONGEST_GAP * step) / step - spans
    return np.where(excess > _LONG - 1, np.rint(excess), changes < -step).astype(np.int64)


class Regularity:
    """Running statistics of one column's steps."""

    def __init__(self) -> None:
        self.step = math.nan  # the usual step, settled by the first chunk
        self.gaps = self.missing = self.short = 0
        self.first_gap = self.first_short = 0  # lines
        self._count = self._even_count = 0
        self._sum = self._even_sum = 0.0
        self._least, self._most = math.inf, -math.inf
        self._first_mean = math.nan
        self._change_of_rate: int | None = None
        self._last_gap: int | None = None
        self._gap_spacing = (math.inf, 0.0)

    def add(self, changes: np.ndarray, spans: np.ndarray, lines: np.ndarray) -> None:
        if not len(changes):
            return
        each = changes / spans
        if math.isnan(self.step):
            self.step = _usual(each)
        missing = missing_frames(changes, spans, self.step) if self.step > 0 else np.zeros(len(each), int)
        gap = (missing > 0) & (changes > 0)
        short = each < _SHORT * self.step if self.step > 0 else each <= 0
        self.first_gap = self.first_gap or _first(lines, gap)
        self.first_short = self.first_short or _first(lines, short)
        self._add_gap_places(self._count + np.cumsum(spans)[gap])
        self.gaps += int(gap.sum())
        self.missing += int(missing[gap].sum())
        self.short += int(short.sum())
        self._count += int(spans.sum())
        self._sum += float(changes.sum())
        even = ~(gap | short)
        if even.any():
            self._even_count += int(spans[even].sum())
            self._even_sum += float(changes[even].sum())
            self._least = min(self._least, float(each[even].min()))
            self._most = max(self._most, float(each[even].max()))
            self._watch_rate(each[even], lines[even])

    def fault(self) -> str | None:
        """Why this is no sample clock."""
        if not self._count:
            return "holds no times that can be read in only one way"
        if self._sum < 0 and self.step < 0:
            return "runs backwards"
        if not self._even_count or self.step <= 0 or self.short > _MOST_SHORT * self._count:
            return f"repeats itself or comes in bursts (line {self.first_short})"
        if self.gaps > _MOST_GAPS * self._count:
            return f"is uneven (line {self.first_gap})"
        if self._change_of_rate is not None:
            return f"changes its pace (near line {self._change_of_rate})"
        # Times of 950 Hz rounded to milliseconds look just like 1000 Hz with every 20th row missing.
        least, most = self._gap_spacing
        is_resolution = math.isclose(self.step, 10.0 ** round(math.log10(self.step)), rel_tol=1e-3)
        if is_resolution and self.missing == self.gaps > 2 and most - least <= 1:
            return f"is rounded too coarsely to tell missing rows from a lower rate (line {self.first_gap})"
        return None

    def spread(self) -> float:
        """Of the steps that are one frame, relative to the usual one."""
        return (self._most - self._least) / self.step

    def rate(self, unit: float) -> float:
        """In Hz, with no more digits than the times' rounding and jitter support: 256, not 256.003."""
        rate = self._even_count / (self._even_sum * unit)
        # Each unbroken stretch is in doubt by the error of the times at its two ends.
        error = (self._most - self._least) * math.sqrt(1 + self.gaps + self.short)
        doubt = rate * max(error / self._even_sum, _BEST_CLOCK)
        roundings = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
        return next(rounded for rounded in roundings if abs(rounded - rate) <= doubt)

    def average_rate(self, unit: float) -> float | None:
        return self._count / (self._sum * unit) if self._sum > 0 else None

    def _add_gap_places(self, places: np.ndarray) -> None:
        spacings = np.diff(places if self._last_gap is None else np.append(self._last_gap, places))
        if len(spacings):
            least, most = self._gap_spacing
            self._gap_spacing = min(least, spacings.min()), max(most, spacings.max())
        if len(places):
            self._last_gap = places[-1]

    def _watch_rate(self, steps: np.ndarray, lines: np.ndarray) -> None:
        means = steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
        if len(means) and self._change_of_rate is None:
            self._first_mean = means[0] if math.isnan(self._first_mean) else self._first_mean
            changed = np.flatnonzero(abs(means - self._first_mean) > _MOST_WANDER * self._first_mean)
            self._change_of_rate = int(lines[changed[0] * _BLOCK]) if len(changed) else None


def _usual(steps: np.ndarray) -> float:
    """The mean near the median: rounded times alternate between two steps, and neither is the true one."""
    median = float(np.quantile(steps, 0.5, method="lower"))
    near = steps[abs(steps - median) <= 0.75 * abs(median)]
    return float(near.mean())


def _first(lines: np.ndarray, flags: np.ndarray) -> int:
    return int(lines[flags.argmax()]) if flags.any() else 0
