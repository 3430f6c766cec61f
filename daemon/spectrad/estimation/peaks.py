"""The maxima of one channel's density that the amount of data can vouch for.

N frames give one independent, exponentially distributed look at the spectrum for every 2π/N radians.
A maximum is a peak if the looks under it are higher than those on each side of it, by a likelihood
ratio that chance would rarely reach anywhere in the spectrum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spectrad.estimation.grid import Mesh

# However certain, a bump of less than 2 dB is not what anyone means by a peak.
_MIN_PROMINENCE = 1.6
# In nats, on top of the log of the number of places where such a peak could have been.
_MARGIN = 3.0
_MIN_PLACES = 4.0
# A flank reaches this many peak widths out, and is whatever lies within this factor of the saddle.
_FLANK_WIDTHS, _FLANK_LEVEL = 30.0, 2.0
# Two maxima closer than this share of a look are one line that the model has split.
_MIN_SEPARATION = 0.1


class Found(NamedTuple):
    angle: float
    power: float  # ∫ dθ/2π of what stands above the saddle
    width: float


@dataclass(frozen=True)
class _Curve:
    theta: np.ndarray
    weights: np.ndarray
    values: np.ndarray


def find_peaks(mesh: Mesh, values: np.ndarray, frames: float, focus: np.ndarray, real: bool) -> list[Found]:
    """`focus` holds the (low, high) angles of the bands, in which fewer places are searched."""
    curve = _Curve(mesh.theta, mesh.weights, values)
    if not real:
        # Cut the circle where no peak can be.
        cut = int(values.argmin())
        theta = np.concatenate([mesh.theta[cut:], mesh.theta[: cut + 1] + 2 * np.pi])
        order = np.arange(cut, cut + len(theta)) % len(values)
        curve = _Curve(theta, mesh.weights[order], values[order])
    in_focus = float(np.sum(focus[:, 1] - focus[:, 0]))
    tops = []
    for top, saddle, rival in _prominent(curve.values):
        if abs(curve.theta[top] - curve.theta[rival]) * frames < 2 * np.pi * _MIN_SEPARATION and rival != top:
            continue
        angle = _wrapped(curve.theta[top])
        searched = (
            in_focus if ((focus[:, 0] <= angle) & (angle <= focus[:, 1])).any() else 2 * np.pi / (1 + real)
        )
        ratio, looks = _likelihood_ratio(curve, top, saddle, frames)
        if ratio > _MARGIN + np.log(max(searched * frames / (2 * np.pi * looks), _MIN_PLACES)):
            tops.append((top, saddle))
    bounds = [0, *(top for top, _ in tops), len(curve.values) - 1]
    return [
        _measure(curve, top, saddle, bounds[k], bounds[k + 2], frames) for k, (top, saddle) in enumerate(tops)
    ]


def _prominent(values: np.ndarray) -> Iterator[tuple[int, float, int]]:
    """Each inner maximum that stands out, the saddle toward higher ground, and the top of that ground."""
    rising = values[1:] > values[:-1]
    turns = [0, *(np.flatnonzero(rising[1:] != rising[:-1]) + 1).tolist(), len(values) - 1]
    levels = values[turns].tolist()
    for k in range(1, len(turns) - 1):
        saddles = []
        for step in (-1, 1):
            lowest, j = levels[k], k + step
            while 0 <= j < len(turns) and (levels[j], j) < (levels[k], k):
                lowest, j = min(lowest, levels[j]), j + step
            saddles.append((lowest, turns[j] if 0 <= j < len(turns) else turns[k]))
        saddle, rival = max(saddles)
        if levels[k] > _MIN_PROMINENCE * saddle:
            yield turns[k], saddle, rival


def _above(values: np.ndarray, top: int, level: float) -> slice:
    """The unbroken stretch around `top` that lies above `level`."""
    low = values <= level
    return slice(top + 1 - int(low[top::-1].argmax()), top + int(low[top:].argmax()))


def _likelihood_ratio(curve: _Curve, top: int, saddle: float, frames: float) -> tuple[float, float]:
    """The log ratio against the less favourable flank, and the number of looks under the peak."""
    theta, weights, values = curve.theta, curve.weights, curve.values
    hill = _above(values, top, saddle)
    excess = (values[hill] - saddle) * weights[hill] * frames
    # As wide as a rectangle with the same power and the same mean height.
    looks = max(excess.sum() ** 2 / (excess @ (values[hill] - saddle)), 1.0)
    level = saddle + excess.sum() / looks
    reach = 2 * np.pi * looks / frames * _FLANK_WIDTHS
    first, last = np.searchsorted(theta, [theta[top] - reach, theta[top] + reach])
    ceiling, ratios = min(_FLANK_LEVEL * saddle, np.sqrt(saddle * values[top])), []
    for side in (slice(first, top), slice(top, last)):
        shares = weights[side] * (values[side] < ceiling)
        flank_looks = max(shares.sum() * frames, 1.0)
        flank = saddle + frames * shares @ (values[side] - saddle).clip(0) / flank_looks
        pooled = (looks * level + flank_looks * flank) / (looks + flank_looks)
        ratios.append(
            (level > flank) * (looks * np.log(pooled / level) + flank_looks * np.log(pooled / flank))
        )
    return min(ratios), looks


def _measure(curve: _Curve, top: int, saddle: float, before: int, after: int, frames: float) -> Found:
    theta, values = curve.theta, curve.values
    hill = _above(values, top, saddle)
    own = slice(
        max(hill.start, before + int(values[before:top].argmin())),
        min(hill.stop, top + int(values[top : after + 1].argmin())),
    )
    power = curve.weights[own] @ (values[own] - saddle)
    level = (values[top] + saddle) / 2
    half = _above(values, top, level)
    edges = [
        np.interp(level, values[[outer, inner]], theta[[outer, inner]])
        for outer, inner in ((half.start - 1, half.start), (half.stop, half.stop - 1))
    ]
    width = min(edges[1], theta[own.stop]) - max(edges[0], theta[own.start - 1])
    # The reciprocal of a resonance is a parabola.
    (x0, x1, x2), (y0, y1, y2) = theta[top - 1 : top + 2], 1 / values[top - 1 : top + 2]
    left, right = (x1 - x0) * (y2 - y1), (x2 - x1) * (y0 - y1)
    angle = x1 + ((x2 - x1) * right - (x1 - x0) * left) / (2 * (left + right)) if left + right else x1
    # A record cannot show that a line is narrower than this.
    return Found(_wrapped(angle), float(power), float(max(width, 2 / frames)))


def _wrapped(angle: float) -> float:
    return float(angle - 2 * np.pi if angle > np.pi else angle)
