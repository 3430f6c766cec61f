"""Gives each tall hump of the floor the power that the survey has there.

The Hellinger step matches means of the *whitened* survey. On a hump a few bins wide, such as a line that
wanders, Q⁻² can meet those with a cusp that holds twice the power. The correction falls on the crest:

    Φ' = Φ / (1 + μ Φ / top)

where μ makes the crest's sum that of the survey.
"""

from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from spectrad.approximation import stacks

# Under this prominence, the whitened survey and the survey itself weigh a hump's bins nearly alike.
_TALL = 10.0
# A crest reaches down to this share of its top, and so many bins beyond, over which the window spreads it.
_CREST, _SPREAD_BINS = 0.03, 2
# No bin is this far over the highest of the survey's three around it, unless the fit has overshot.
_OVERSHOOT = 1.5
# Newton's method on μ gains digits quickly. The top may rise to at most 1 / (1 + this) times itself.
_STEPS, _LEAST_MU = 4, -0.7


def with_hump_powers(floor: np.ndarray, survey: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Both are (m, m, bins), without the lines. Coherences stay as they are."""
    fitted = stacks.diagonals(floor)
    gains = np.array([_gains(*pair, knots) for pair in zip(fitted, stacks.diagonals(survey), strict=True)])
    if (gains == 1).all():
        return floor
    roots = np.sqrt(gains)
    return floor * (roots * roots[:, None])


def _gains(fitted: np.ndarray, seen: np.ndarray, knots: np.ndarray) -> np.ndarray:
    gains = np.ones(len(fitted))
    if len(knots) == 2 or fitted.max() < _TALL * fitted.min():
        return gains
    from scipy.signal import find_peaks  # a slow import, which most processes never need

    tops, shape = find_peaks(np.log(fitted), prominence=np.log(_TALL))
    valleys = [0, *(low + int(fitted[low:high].argmin()) for low, high in pairwise(tops)), len(fitted)]
    basins = zip(tops, shape["prominences"], pairwise(valleys), strict=False)
    for (top, prominence, (low, high)), left in zip(basins, shape["left_bases"], strict=True):
        low, least = max(low, left), fitted[top] * max(_CREST, 2 * np.exp(-prominence))
        outside = np.flatnonzero(np.r_[True, fitted[low:high] < least, True]) + low - 1
        after = np.searchsorted(outside, top)
        crest = slice(
            max(outside[after - 1] + 1 - _SPREAD_BINS, low), min(outside[after] + _SPREAD_BINS, high)
        )
        # Without a knot the hump is the prior's, which knows its power better than its few bins do.
        if not np.ptp(np.searchsorted(knots, [crest.start, crest.stop])):
            continue
        capped = np.minimum(fitted[crest], _OVERSHOOT * maximum_filter1d(seen[crest], 3))
        gains[crest] = _matched(capped, seen[crest].sum()) / fitted[crest]
    return gains


def _matched(crest: np.ndarray, power: float) -> np.ndarray:
    top, mu = crest.max(), 0.0
    shares, wanted = crest / top, power / top
    for _ in range(_STEPS):
        values = shares / (1 + mu * shares)
        mu = max(mu + (values.sum() - wanted) / (values @ values), _LEAST_MU)
    return crest / (1 + mu * shares)
