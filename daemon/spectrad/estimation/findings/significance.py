"""Whether a maximum of a density is more than chance.

N frames give one independent, exponentially distributed *look* at the spectrum for every 2π/N radians.
A maximum is cut at several heights. Each cut leaves a crown, whose looks are compared with those on
either side of it by a likelihood ratio.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Cuts, from the saddle (0) to the top (1) on a log scale.
_CUTS = np.array([0.9, 0.75, 0.6, 0.45, 0.3, 0.15])
# And at these shares of the top, which part it from a twin on the same high hill.
_NEAR_TOP = np.array([0.75, 0.45])
# Flanks of these lengths are tried, in crown widths: short ones on a slope, long ones on level ground.
_FLANK_WIDTHS = np.array([0.5, 1.5, 4, 12, 40])
_PROBES = (np.arange(11) + 0.5) / 11
# Beside a strong line a predictor ripples by about 1 dB. A peak must rise 2.5 dB over the ground on one side.
_MIN_RISE, _GROUND_FLANK = 1.8, 2
_SIDES = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Curve:
    theta: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    look: float

    @cached_property
    def _integral(self) -> tuple[np.ndarray, np.ndarray]:
        ends = self.theta[0] - np.pi * self.weights[0] + 2 * np.pi * self.weights.cumsum()
        return ends, 2 * np.pi * (self.weights * self.values).cumsum()

    def excess(self, edges: np.ndarray, base: float) -> np.ndarray:
        """The integral of the curve less `base`, between each pair of angles."""
        return np.diff(np.interp(edges, *self._integral) - base * edges)[..., 0]

    def crossings(self, top: int, heights: np.ndarray) -> np.ndarray:
        """Where the curve first falls to each height, left and right of `top`."""
        edges = np.empty((len(heights), 2))
        for side, step in enumerate((-1, 1)):
            theta, values = self.theta[top::step], self.values[top::step]
            outer = np.searchsorted(-np.minimum.accumulate(values), -heights).clip(1, len(values) - 1)
            share = (values[outer - 1] - heights) / (values[outer - 1] - values[outer])
            edges[:, side] = theta[outer - 1] + share * (theta[outer] - theta[outer - 1])
        return edges


@dataclass(frozen=True)
class Crown:
    edges: np.ndarray
    ground: float
    margin: float  # the log likelihood ratio, less the log of the number of places that were searched

    @property
    def width(self) -> float:
        return self.edges[1] - self.edges[0]

    def holds(self, angles: np.ndarray) -> bool:
        return bool(((self.edges[0] < angles) & (angles < self.edges[1])).any())


def crowns(curve: Curve, top: int, saddle: float, searched: float, min_places: float) -> list[Crown]:
    """The narrowest, which is one look wide, comes first. There are none for a mere ripple."""
    height, centre, ends = curve.values[top], curve.theta[top], curve.theta[[0, -1]]
    # A line may be far narrower than a look, and then only its mean over one counts.
    one_look = (centre + _SIDES * curve.look / 2).clip(*ends)
    # Only the maximum's own hill counts for it, not the skirts of a stronger neighbour.
    hill = curve.crossings(top, np.array([saddle * (1 + 1e-6)]))[0]
    visible = saddle + curve.excess(one_look.clip(*hill), saddle) / curve.look
    visible = np.clip(visible, saddle * (1 + 1e-5), height)
    near_top = visible * _NEAR_TOP
    edges = curve.crossings(top, np.append(near_top[near_top > saddle], saddle * (visible / saddle) ** _CUTS))
    edges = np.vstack([one_look, _SIDES * np.maximum(_SIDES * edges, _SIDES * one_look)])
    widths = np.diff(edges)
    levels = saddle + curve.excess(edges.clip(*hill), saddle).clip(0)[:, None, None] / widths[:, :, None]
    looks = (widths / curve.look).clip(1)[:, :, None]

    # Axes: crown, side, flank, probe. The median is blind to other peaks in a flank.
    starts = edges[:, :, None]
    lengths = (starts + (_SIDES * widths)[:, :, None] * _FLANK_WIDTHS).clip(*ends) - starts
    probes = np.interp(starts[..., None] + lengths[..., None] * _PROBES, curve.theta, curve.values)
    medians = np.sort(probes)[..., len(_PROBES) // 2]
    flanks, flank_looks = medians.clip(saddle, levels), (np.abs(lengths) / curve.look).clip(1)
    pooled = (looks * levels + flank_looks * flanks) / (looks + flank_looks)
    ratios = looks * np.log(pooled / levels) + flank_looks * np.log(pooled / flanks)

    if visible < _MIN_RISE * medians[-1, :, _GROUND_FLANK].min():
        return []
    # A flank may pass a neighbouring line, but not climb over a higher hill to the low ground beyond.
    ratios[:, :, 2:][np.logical_or.accumulate(medians[:, :, 1:-1] > levels, axis=2)] = 0
    margins = ratios.max(axis=2).min(axis=1) - np.log((searched / widths[:, 0]).clip(min_places))
    grounds = np.take_along_axis(flanks, ratios.argmax(axis=2)[:, :, None], axis=2).max(axis=(1, 2))
    return list(map(Crown, edges, grounds.tolist(), margins.tolist()))
