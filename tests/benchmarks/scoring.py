"""Puts every estimator's density on the same cells, and measures its error there."""

import numpy as np

import spectrad

CELLS = 257
# Sixteen angles to a cell, and eight to the half cell at each end.
THETA = np.pi * (np.arange(4096) + 0.5) / 4096
_FIRSTS = np.r_[0, 8:4096:16]
_SIZES = np.diff(_FIRSTS, append=len(THETA))
WEIGHTS = _SIZES / len(THETA)


def cell_means(density):
    return np.add.reduceat(density, _FIRSTS) / _SIZES[:, None, None]


def ours(samples, **settings):
    """At a rate of 2, a one-sided density in Hz is the two-sided one per dθ/2π."""
    return spectrad.estimate(samples, 2.0, points=CELLS, **settings).csd


def errors(estimate, truth, first=0):
    """The Hellinger distance over the root of the true power, and the RMS error in dB, from a cell on."""
    estimate, truth, weights = estimate[first:], truth[first:], WEIGHTS[first:] / WEIGHTS[first:].sum()
    psd, true_psd = (np.einsum("fii->fi", density).real for density in (estimate, truth))
    distance = spectrad.hellinger_distance(estimate, truth, weights) / np.sqrt(weights @ true_psd.sum(axis=1))
    decibels = 10 * np.log10(psd.clip(1e-300) / true_psd)
    return distance, np.sqrt(weights @ (decibels**2).mean(axis=1))


def table(header, rows):
    print("", f"| {' | '.join(header)} |", "|---" * len(header) + "|", sep="\n")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)
