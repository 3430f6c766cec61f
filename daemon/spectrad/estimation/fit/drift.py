"""Puts drift back near 0 Hz, from where the survey's window has spread it over the first bins.

An electrode's drift may be 60 dB over the rhythms two bins away. The survey knows its power, and the rational
model knows its shape, since a predictor has no window. Within the first bins, each channel becomes

    Φ(θ) = Φ(edge) · (model(θ) / model(edge))^p

where p keeps the power that the survey had there.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from spectrad.approximation import stacks
from spectrad.estimation.density.tabulated import TabulatedDensity
from spectrad.estimation.fit.evidence import Evidence

# The window spreads what is slower than a segment over so many bins.
DRIFT_BINS = 3
# Unless these bins average this many times the floor at their edge, the spread is within 3 dB of the truth.
_TOWERING = 4.0
# Nodes crowd toward 0 by this ratio, which follows a slope of 12 dB an octave to 0.3 dB.
_NODE_RATIO = 1.25
# They end at this share of a cycle a record, below which a record says nothing.
_SLOWEST = 0.25
# Beyond this power, the model has no drift of its own to lend a shape.
_STEEPEST = 8.0


def with_sharp_drift(table: TabulatedDensity, model: TabulatedDensity, evidence: Evidence) -> TabulatedDensity:
    """`table` has a node at each bin. It is returned itself if no channel drifts."""
    zero = 0 if evidence.real else evidence.length // 2
    first, last = max(zero - DRIFT_BINS, 0), zero + DRIFT_BINS
    near = stacks.diagonals(table.floor[:, :, first : last + 1])
    feet = near[:, [-1 if evidence.real else 0, -1]]
    towering = (near.argmax(axis=1) == zero - first) & (near.mean(axis=1) > _TOWERING * feet.max(axis=1))
    if not towering.any():
        return table

    edge, slowest = table.nodes[last], _SLOWEST * 2 * np.pi / evidence.frames
    side = np.r_[0, np.geomspace(slowest, edge, int(np.log(edge / slowest) / np.log(_NODE_RATIO)) + 2)]
    side = np.union1d(side, table.nodes[zero + 1 : last])
    # A line stands on the floor, so the model's own copy of it is no part of the shape.
    right, left = (np.minimum.accumulate(_diagonal(model, sign * side), axis=1) for sign in (1, -1))
    nodes, rises = side, np.log(right / right[:, -1:])
    if not evidence.real:
        nodes, rises = np.r_[-side[:0:-1], side], np.hstack([np.log(left / left[:, -1:])[:, :0:-1], rises])
    floor = table.floor_at(nodes)
    weights = np.convolve(np.diff(nodes), [0.5, 0.5])
    for channel in np.flatnonzero(towering):
        spread = floor[channel, channel].real
        foot, rise = np.where(nodes < 0, *feet[channel]), rises[channel]
        shares = np.log(foot * weights / (spread @ weights))
        if _excess(0, shares, rise) < 0 < _excess(_STEEPEST, shares, rise):
            gains = np.sqrt(foot * np.exp(brentq(_excess, 0, _STEEPEST, (shares, rise)) * rise) / spread)
            floor[channel] *= gains
            floor[:, channel] *= gains
    return TabulatedDensity(
        np.r_[table.nodes[:first], nodes, table.nodes[last + 1 :]],
        np.concatenate([table.floor[:, :, :first], floor, table.floor[:, :, last + 1 :]], axis=2),
        table.lines,
    )


def _excess(power: float, shares: np.ndarray, rise: np.ndarray) -> float:
    """The logarithm of the reshaped bins' power over the survey's."""
    return float(logsumexp(shares + power * rise))


def _diagonal(model: TabulatedDensity, theta: np.ndarray) -> np.ndarray:
    return np.einsum("nii->in", model.at(theta)).real
