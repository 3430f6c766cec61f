"""The peaks of a surveyed estimate: its lines, and the maxima of its floor that the survey vouches for."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_widths

from spectrad.approximation import stacks
from spectrad.estimation.density.tabulated import Lines
from spectrad.estimation.findings.peaks import MIN_PROMINENCE, Found
from spectrad.estimation.fit.evidence import FALSE_ALARM, Evidence
from spectrad.estimation.fit.line_removal import Parted
from spectrad.estimation.fit.line_search import STEADY

# A hump's power is summed this many of its widths out on each side.
_SKIRTS = 3.0


class _Stretch(NamedTuple):
    """Of bins, for each hump."""

    level: np.ndarray  # the logarithm of the survey's mean there
    width: np.ndarray
    centre: np.ndarray
    fluctuation: np.ndarray


def surveyed_peaks(evidence: Evidence, parted: Parted, floor: np.ndarray, lines: Lines) -> list[list[Found]]:
    peaks = []
    for channel, (fitted, seen) in enumerate(
        zip(stacks.diagonals(floor), stacks.diagonals(parted.floor), strict=True)
    ):
        has = lines.power[:, channel, channel].real > 0
        angle, width, power = lines.angle[has], lines.width[has], lines.power[has, channel, channel].real
        steady, humps = parted.fluctuation[has, channel] < STEADY, []
        for hump in _humps(evidence, channel, fitted, seen):
            reach = max(hump.width / 2, 2.5 * evidence.step)
            on_top = np.flatnonzero(np.abs(angle - hump.angle) < reach)
            line = on_top[power[on_top].argmax()] if len(on_top) else None
            if line is not None and not steady[line] and hump.width < 16 * evidence.step:
                # They are the tip and the skirts of one resonance, or of a line that wanders.
                width[line] += (hump.width - width[line]) * hump.power / (hump.power + power[line])
                power[line] += hump.power
            elif line is None or power[line] < hump.power:
                humps.append(hump)
        peaks.append([*map(Found, angle.tolist(), power.tolist(), width.tolist()), *humps])
    return peaks


def _humps(evidence: Evidence, channel: int, fitted: np.ndarray, seen: np.ndarray) -> list[Found]:
    # The circle of complex samples is cut where no peak can be.
    cut = 0 if evidence.real else int(fitted.argmin())
    fitted, ratios = np.roll(fitted, -cut), np.roll(seen / fitted, -cut)
    levels = np.log(fitted)
    tops, shape = find_peaks(levels, prominence=np.log(MIN_PROMINENCE))
    if not len(tops):
        return []
    bases = shape["left_bases"], shape["right_bases"]
    saddles = fitted[tops] * np.exp(-shape["prominences"])
    _, _, lows, highs = peak_widths(fitted, tops, 0.5, (fitted[tops] - saddles, *bases))
    sums = np.pad(
        np.cumsum([levels, ratios, np.roll(evidence.fluctuation[channel], -cut)], axis=1), ((0, 0), (1, 0))
    )

    def seen_over(first: np.ndarray, last: np.ndarray) -> _Stretch:
        first, last = (place.round().astype(int).clip(0, len(fitted) - 1) for place in (first, last))
        count = last + 1 - first
        level, ratio, fluctuation = (sums[:, last + 1] - sums[:, first]) / count
        return _Stretch(level + np.log(ratio), count, ((first + last) // 2 + cut) % len(fitted), fluctuation)

    def excess(crest: _Stretch, ground: _Stretch) -> np.ndarray:
        """The log likelihood ratio that a crest is higher than its ground."""
        # Were there no hump, the crest would fluctuate as the ground does.
        looks, ground_looks = (
            np.minimum(
                evidence.looks_of(channel, count, ground.centre),
                evidence.steady_looks(count) / ground.fluctuation.clip(1),
            )
            for count in (crest.width, ground.width)
        )
        ratio = np.exp((ground.level - crest.level).clip(None, 0))
        pooled = (looks + ground_looks * ratio) / (looks + ground_looks)
        return looks * np.log(pooled) + ground_looks * np.log(pooled / ratio)

    widths = highs - lows
    crest = seen_over(np.minimum(lows + 0.49, tops), np.maximum(highs - 0.49, tops))
    margins = []
    for edge, base, side in ((lows, bases[0], -1), (highs, bases[1], 1)):
        # The ground may be a narrow valley, or the whole way down.
        near = np.minimum(widths, np.abs(base - edge)) / 2
        stretches = (base - side * near, base + side * near), (edge + side * near, base), (base, base)
        margins.append(
            np.max([excess(crest, seen_over(*np.sort(ends, axis=0))) for ends in stretches], axis=0)
        )
    places = evidence.channels * evidence.bins / widths.clip(1)
    real = np.minimum(*margins) > np.log(places / FALSE_ALARM)
    tops, saddles, lows, highs = tops[real], saddles[real], lows[real], highs[real]
    valleys = [low + int(fitted[low:high].argmin()) for low, high in pairwise(tops)]
    found = []
    for k, (top, saddle, low, high) in enumerate(zip(tops, saddles, lows, highs, strict=True)):
        first = max(int(low - _SKIRTS * (high - low)), valleys[k - 1] if k else 0)
        last = min(int(high + _SKIRTS * (high - low)) + 1, valleys[k] if k < len(valleys) else len(fitted))
        power = (fitted[first : last + 1] - saddle).clip(0).sum() / evidence.length
        crown = np.arange(int(low), int(high) + 2).clip(0, len(fitted) - 1)
        heights = (fitted[crown] / fitted[top] - (1 + saddle / fitted[top]) / 2).clip(0)
        position = (crown @ heights / heights.sum() + cut) % evidence.length
        found.append(
            Found(evidence.first_angle + evidence.step * position, power, evidence.step * (high - low))
        )
    return found
