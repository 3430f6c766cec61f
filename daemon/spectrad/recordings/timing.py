"""A recording's rate, and the column that shows where rows are missing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spectrad.recordings.clock import Steps, missing_frames
from spectrad.recordings.survey import Survey
from spectrad.recordings.table import Table

_AGREEMENT = 0.01


@dataclass(frozen=True)
class _Ticker:
    """A column that advances by `step` each frame."""

    position: int
    step: float
    period: float | None


@dataclass(frozen=True)
class Timing:
    rate: float
    remarks: list[str]
    _ticker: _Ticker | None

    def gap_finder(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function that takes the table's chunks in turn, and gives the frames missing before each row."""
        ticker = self._ticker
        steps = Steps(ticker.period if ticker else None)

        def find(values: np.ndarray) -> np.ndarray:
            missing = np.zeros(len(values), np.int64)
            if ticker:
                rows, changes, spans = steps(values[:, ticker.position])
                missing[rows] = missing_frames(changes, spans, ticker.step)
            return missing

        return find


def find_timing(table: Table, surveys: list[Survey], given: float | None) -> Timing:
    times = {k: survey for k, survey in enumerate(surveys) if survey.role() == "time"}
    regular = {k: survey for k, survey in times.items() if survey.clock.fault() is None}
    # Best first. A comment comes last, since it is the likeliest to be left over from another file.
    measured = [
        (k, survey.clock.rate(unit[0]), unit[1]) for k, survey in regular.items() if (unit := survey.unit())
    ]
    rates = [
        *([(given, "--rate")] if given else []),
        *((rate, f"column {table.label(k)}") for k, rate, certain in measured if certain),
        *(
            (rate, f"column {table.label(k)}, taken as seconds")
            for k, rate, certain in measured
            if not certain
        ),
    ]
    if table.rate:
        rates.append((table.rate, table.rate_source))
    if not rates:
        raise ValueError(f"{_why_no_rate(table, times)}; give the sample rate with --rate HZ")
    rate, source = rates[0]
    remarks = [f"rate: {rate:.10g} Hz, from {source}"]
    remarks += [
        f"but {other:.10g} Hz follows from {origin}"
        for other, origin in rates
        if abs(other / rate - 1) > _AGREEMENT
    ]

    if regular:
        k, survey = next(iter(regular.items()))
        return Timing(
            rate,
            remarks + _gap_remarks(table.label(k), survey),
            _Ticker(k, survey.clock.step, survey.column.period),
        )
    if times:
        remarks.append(f"no sample clock: {_why_no_rate(table, times)}")
    for k, survey in enumerate(surveys):
        if survey.role() == "counter" and survey.counts_frames():
            if survey.clock.gaps:
                remarks.append(
                    f"by column {table.label(k)}, rows are missing, first at line {survey.clock.first_gap}"
                )
            return Timing(rate, remarks, _Ticker(k, 1.0, survey.high - survey.low + 1))
    return Timing(rate, remarks, None)


def _gap_remarks(name: str, survey: Survey) -> list[str]:
    clock, remarks = survey.clock, []
    if clock.gaps:
        remarks.append(
            f"by column {name}, rows are missing ({clock.missing} in all), first at line {clock.first_gap}"
        )
    if clock.short:
        remarks.append(
            f"column {name} stalls or goes back {clock.short} times, first at line {clock.first_short}"
        )
    return remarks


def _why_no_rate(table: Table, times: dict[int, Survey]) -> str:
    if not times:
        return "the file has no time column and states no rate"
    k, survey = min(
        times.items(), key=lambda item: (item[1].clock.fault() is not None, item[1].low >= item[1].high)
    )
    fault, unit = survey.clock.fault(), survey.unit()
    if fault is None:
        return f"column {table.label(k)} steps by {survey.clock.step:.6g}, but in what unit is not known"
    average = unit and survey.clock.average_rate(unit[0])
    return f"column {table.label(k)} {fault}" + (f", and averages {average:.5g} Hz" if average else "")
