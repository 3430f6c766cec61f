"""The published frequencies, and the finer mesh on which a spectrum is integrated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_POINTS = 513
_TAPER = 0.05
_WIDEST_STEP = np.pi / 512
# Near a pole the mesh's steps are this share of the distance to it: two Gauss nodes then give four digits.
_GRADING = 0.5
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def frequency_grid(
    rate: float, real: bool, bands: Sequence[tuple[float, float]], points: int | None
) -> np.ndarray:
    """Half of the points are spread evenly, and the bands share the other half."""
    low, high = (0 if real else -rate / 2), rate / 2
    points = points or (_POINTS if real and not bands else 2 * _POINTS - 1)
    if not bands:
        return np.linspace(low, high, points)
    knots, counted = [np.array([low, high])], []
    for start, end in bands:
        # Outside a band the spacing grows gradually, since a lopsided cell would draw a step on a slope.
        reach = (end - start) * _TAPER * (2.0 ** np.arange(0, 30, 0.125) - 1)
        knots += [start - reach, end + reach]
    freq = np.unique(np.concatenate(knots).clip(low, high))
    for start, end in bands:
        inside = freq.clip(start, end)
        beyond = (freq - inside) / (end - start)
        share = (inside - start) / (end - start) + _TAPER * beyond / (_TAPER + np.abs(beyond))
        counted.append((share - share[0]) / (share[-1] - share[0]))
    position = (freq - low) / (high - low) + np.mean(counted, axis=0)
    return np.interp(np.linspace(0, 2, points), position, freq)


def cell_edges(freq: np.ndarray) -> np.ndarray:
    return np.concatenate([freq[:1], (freq[1:] + freq[:-1]) / 2, freq[-1:]])


@dataclass(frozen=True)
class Mesh:
    """Sorted angles, with weights for ∫ dθ/2π, that fill the cells between some edges."""

    theta: np.ndarray
    weights: np.ndarray
    firsts: np.ndarray  # each cell's first node

    @classmethod
    def build(cls, edges: np.ndarray, poles: np.ndarray) -> "Mesh":
        wide = np.flatnonzero(np.diff(edges) > 1.01 * _WIDEST_STEP)
        extra = _around(poles)
        if len(wide):
            extra = np.concatenate([extra, np.arange(edges[wide[0]], edges[wide[-1] + 1], _WIDEST_STEP)])
        knots = np.unique(np.concatenate([edges, extra[(extra > edges[0]) & (extra < edges[-1])]]))
        return replace(cls.between(knots), firsts=2 * np.searchsorted(knots, edges[:-1]))

    @classmethod
    def between(cls, edges: np.ndarray) -> "Mesh":
        """Two nodes in each cell."""
        steps = np.diff(edges)
        theta = (edges[:-1, None] + steps[:, None] * _GAUSS).ravel()
        return cls(theta, np.repeat(steps / (4 * np.pi), 2), 2 * np.arange(len(steps)))

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """Of matrices at the nodes."""
        sums = np.add.reduceat(values * self.weights[:, None, None], self.firsts)
        return np.multiply(sums, 1 / np.add.reduceat(self.weights, self.firsts)[:, None, None], order="C")


def _around(poles: np.ndarray) -> np.ndarray:
    """Knots that crowd toward each pole which the widest step would not resolve."""
    reach = _WIDEST_STEP / _GRADING
    gaps = np.abs(1 - np.abs(poles)).clip(1e-15)
    angles, gaps = np.angle(poles[gaps < reach]), gaps[gaps < reach]
    if not len(gaps):
        return gaps
    most = np.ceil(np.arcsinh(reach / gaps.min()) / _GRADING)
    offsets = gaps[:, None] * np.sinh(_GRADING * np.arange(0.5 - most, most))
    knots = (angles[:, None] + offsets)[np.abs(offsets) < 1.3 * reach]
    return knots - 2 * np.pi * np.round(knots / (2 * np.pi))
