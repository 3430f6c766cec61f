"""The peaks of a surveyed estimate: its lines, and the maxima of its floor that the survey vouches for."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_widths

from spectrad.approximation import stacks
from spectrad.estimation.density.tabulated import Lines
from spectrad.estimation.findings.peaks import MIN_PROMINENCE, Found
from spectrad.estimation.fit.evidence import FALSE_ALARM, Evidence, explicable
from spectrad.estimation.fit.line_removal import Parted
from spectrad.estimation.fit.line_search import STEADY
from spectrad.estimation.sums.periodogram import POOLING

# A hump's power is summed this many of its widths out on each side.
_SKIRTS = 3.0
# It ends where it has fallen to this share of its height.
_FOOT = 0.2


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
        for hump in _humps(evidence, channel, fitted, seen, parted.hidden[channel]):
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


def _humps(
    evidence: Evidence, channel: int, fitted: np.ndarray, seen: np.ndarray, hidden: np.ndarray
) -> list[Found]:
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
    fluctuation, opened = np.roll(evidence.fluctuation[channel], -cut), np.roll(~hidden, -cut)
    sums = np.pad(np.cumsum([levels, ratios, fluctuation * opened, opened], axis=1), ((0, 0), (1, 0)))

    def seen_over(first: np.ndarray, last: np.ndarray) -> _Stretch:
        first, last = (place.round().astype(int).clip(0, len(fitted) - 1) for place in (first, last))
        level, ratio, fluctuation, share = (sums[:, last + 1] - sums[:, first]) / (last + 1 - first)
        # What was filled in under a line is no evidence.
        width, centre = (last + 1 - first) * share, ((first + last) // 2 + cut) % len(fitted)
        return _Stretch(level + np.log(ratio), width.round(), centre, fluctuation / share.clip(1e-9))

    def excess(crest: _Stretch, ground: _Stretch) -> np.ndarray:
        """The log likelihood ratio that a crest is higher than its ground."""

        def looks_over(width: np.ndarray) -> np.ndarray:
            # Were there no hump, the crest would fluctuate as the ground does.
            dispersion = np.maximum(wider, explicable(ground.fluctuation, crest.fluctuation))
            return evidence.steady_looks(width) / dispersion

        # Short bursts move neighbouring bins together, which only a wider contrast shows.
        places = (stretch.centre for stretch in (crest, ground))
        wider = np.maximum(
            *(evidence.dispersion_of(channel, POOLING * crest.width.clip(1), at) for at in places)
        )
        wider = np.minimum(wider, crest.width.clip(1) * ground.fluctuation.clip(1))
        looks, ground_looks = looks_over(crest.width.clip(1)), looks_over(ground.width.clip(1))
        ratio = np.exp((ground.level - crest.level).clip(None, 0))
        pooled = (looks + ground_looks * ratio) / (looks + ground_looks)
        return (looks * np.log(pooled) + ground_looks * np.log(pooled / ratio)) * (ground.width > 0)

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
    tops, saddles, bases = tops[real], saddles[real], (bases[0][real], bases[1][real])
    # A dip that does not part two peaks does not end one either, as on the plateau of a sweep.
    feet = peak_widths(fitted, tops, 1 - _FOOT, (fitted[tops] - saddles, *bases))[2:]
    valleys = [0, *(low + int(fitted[low:high].argmin()) for low, high in pairwise(tops)), len(fitted) - 1]
    found = []
    for top, saddle, foot, bounds in zip(tops, saddles, np.transpose(feet), pairwise(valleys), strict=False):
        position, power, width = _measure(fitted / fitted[top], saddle / fitted[top], foot, bounds)
        angle = evidence.first_angle + evidence.step * ((position + cut) % evidence.length)
        found.append(Found(angle, power * fitted[top] / evidence.length, evidence.step * width))
    return found


def _measure(
    curve: np.ndarray, saddle: float, foot: np.ndarray, valleys: tuple[int, int]
) -> tuple[float, float, float]:
    """The position, sum and width of a hump of height 1, in bins."""
    bins = np.arange(max(int(foot[0]), valleys[0]), min(int(foot[1]) + 1, valleys[1]) + 1)
    heights = curve[bins] - (1 + saddle) / 2
    first, last = np.flatnonzero(heights > 0)[[0, -1]]
    # Where the curve crosses half its height, between two bins.
    low = bins[first] - (first > 0 and heights[first] / (heights[first] - heights[first - 1]))
    high = bins[last] + (last < len(bins) - 1 and heights[last] / (heights[last] - heights[last + 1]))
    width = max(high - low, 1)
    skirts = slice(
        max(int(low - _SKIRTS * width), valleys[0]), min(int(high + _SKIRTS * width), valleys[1]) + 1
    )
    return bins @ heights.clip(0) / heights.clip(0).sum(), (curve[skirts] - saddle).clip(0).sum(), width
