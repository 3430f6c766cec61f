"""The maxima of one channel's density that the amount of data can vouch for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spectrad.estimation.density.mesh import Mesh
from spectrad.estimation.findings.significance import Crown, Curve, crowns

# However certain, a bump of less than 2 dB is not what anyone means by a peak.
MIN_PROMINENCE = 1.6
# In nats, on top of the log of the number of places where such a peak could have been.
_MARGIN, _MIN_PLACES = 3.5, 4.0
# Two maxima closer than this share of a look are one line that the model has split.
_MIN_SEPARATION = 0.1
# A peak's power is summed this many crown widths out on each side.
_SKIRTS = 2.0
# A spike with less than this share of its hump's power does not say where the hump is.
_SPECK_SHARE = 0.25


class Found(NamedTuple):
    angle: float
    power: float  # ∫ dθ/2π of what stands above the ground
    width: float


def find_peaks(
    mesh: Mesh, values: np.ndarray, frames: float, focus: np.ndarray, real: bool, channels: int
) -> list[Found]:
    """`focus` holds the (low, high) angles of the bands, in which fewer places are searched."""
    curve = Curve(mesh.theta, mesh.weights, values, 2 * np.pi / frames)
    if not real:
        # Cut the circle where no peak can be.
        cut = int(values.argmin())
        order = np.arange(cut, cut + len(values) + 1)
        theta = mesh.theta.take(order, mode="wrap") + 2 * np.pi * (order >= len(values))
        curve = Curve(
            theta, mesh.weights.take(order, mode="wrap"), values.take(order, mode="wrap"), curve.look
        )
    tested = {}
    for top, saddle, rival in _prominent(curve.values):
        if rival != top and abs(curve.theta[top] - curve.theta[rival]) < _MIN_SEPARATION * curve.look:
            continue
        angle = _wrapped(curve.theta[top])
        in_focus = ((focus[:, 0] <= angle) & (angle <= focus[:, 1])).any()
        searched = np.diff(focus).sum() if in_focus else np.pi * (2 - real)
        # Every channel is another place to be unlucky in.
        tested[top] = crowns(curve, top, saddle, searched * channels, _MIN_PLACES * channels)
    chosen = _significant(curve, tested)
    bounds = [0, *chosen, len(curve.values) - 1]
    return [
        _measure(curve, top, crown, _is_speck(curve, top, tested[top][0]), bounds[k], bounds[k + 2])
        for k, (top, crown) in enumerate(chosen.items())
    ]


def _significant(curve: Curve, tested: dict[int, list[Crown]]) -> dict[int, Crown]:
    """Each peak's best crown. Narrow crowns are heard first, and none may borrow a peak that is known."""
    passed = [(top, crown) for top in tested for crown in tested[top] if crown.margin > _MARGIN]
    chosen: dict[int, Crown] = {}
    for top, crown in sorted(passed, key=lambda pair: pair[1].width):
        others = curve.theta[[other for other in chosen if other != top]]
        # Lines less than a look apart lie in each other's narrowest crown.
        if crown is tested[top][0] or not crown.holds(others):
            chosen[top] = max(crown, chosen.get(top, crown), key=lambda one: one.margin)
    return dict(sorted(chosen.items()))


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
        if levels[k] > MIN_PROMINENCE * saddle > 0:
            yield turns[k], saddle, rival


def _is_speck(curve: Curve, top: int, narrowest: Crown) -> bool:
    """A tall but powerless spike on a real hump."""
    beside = np.interp(curve.theta[top] + np.array([-1, 1]) * curve.look, curve.theta, curve.values)
    return narrowest.margin < _MARGIN and curve.values[top] > 4 * beside.max()


def _measure(curve: Curve, top: int, crown: Crown, speck: bool, before: int, after: int) -> Found:
    theta, values = curve.theta, curve.values
    valleys = before + int(values[before:top].argmin()), top + int(values[top : after + 1].argmin())
    extent = crown.width
    own = slice(*np.searchsorted(theta, crown.edges + np.array([-1, 1]) * _SKIRTS * extent).clip(*valleys))
    excess = curve.weights[own] * (values[own] - crown.ground).clip(0)
    at_top = np.abs(theta[own] - theta[top]) < curve.look
    if speck and excess[at_top].sum() < _SPECK_SHARE * excess.sum():
        return Found(_wrapped(excess @ theta[own] / excess.sum()), float(excess.sum()), float(extent))
    half = curve.crossings(top, np.array([values[top] + crown.ground]) / 2)[0].clip(*theta[list(valleys)])
    # The reciprocal of a resonance is a parabola.
    (x0, x1, x2), (y0, y1, y2) = theta[top - 1 : top + 2], 1 / values[top - 1 : top + 2]
    left, right = (x1 - x0) * (y2 - y1), (x2 - x1) * (y0 - y1)
    angle = x1 + ((x2 - x1) * right - (x1 - x0) * left) / (2 * (left + right)) if left + right else x1
    # A record cannot show that a line is narrower than this.
    return Found(_wrapped(angle), float(excess.sum()), float(max(half[1] - half[0], curve.look / np.pi)))


def _wrapped(angle: float) -> float:
    return float(angle - 2 * np.pi if angle > np.pi else angle)
