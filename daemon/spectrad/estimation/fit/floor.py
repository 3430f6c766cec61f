"""The floor under the lines: a smooth prior, and the Hellinger step on knots where the survey rejects it.

    Φ = W Q⁻² W*

WW* is the prior. Q solves the Hellinger dual on knots for the whitened survey W⁻¹ S W⁻*. Knots are added
around the intervals that the survey rejects, until it rejects none.
"""

from dataclasses import dataclass

import numpy as np

from spectrad.approximation import stacks
from spectrad.approximation.knots import Knots, KnotSolution, solve_on_knots
from spectrad.estimation.fit.evidence import Evidence
from spectrad.estimation.fit.floor_prior import FloorPrior
from spectrad.estimation.fit.line_removal import Parted
from spectrad.estimation.fit.rejections import rejected_intervals

# Each round at least halves the knots' spacing where it is too wide. Real records need up to about six.
_ROUNDS = 12
# A Newton step holds 64 m⁴ bytes for each knot, and may take 256 MB.
_NEWTON_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Floor:
    prior: FloorPrior
    solution: KnotSolution
    density: np.ndarray  # (m, m, bins)
    iterations: int  # Newton steps, in all rounds
    accepted: bool  # whether the survey rejects it nowhere


def fit_floor(evidence: Evidence, parted: Parted, prior: FloorPrior, start: KnotSolution | None) -> Floor:
    """From a `start` whose knots still serve, this is one warm Newton solve. Raises NotConverged."""
    whitened = stacks.congruence(prior.whitener, parted.floor)
    knots, multiplier = (
        (start.knots, start.multiplier) if start else (Knots(np.array([0, evidence.bins - 1])), None)
    )
    iterations = 0
    for _ in range(_ROUNDS):
        solution = solve_on_knots(knots, whitened, multiplier)
        iterations += solution.iterations
        q = knots.spread(solution.multiplier)
        root = stacks.product(prior.factor, stacks.inverse(q))
        density = stacks.product(root, stacks.conjugate_transpose(root))
        rejected = _rejected(evidence, parted, density, stacks.congruence(q, whitened))
        more = _with_knots_around(knots.bins, rejected)
        if len(more) == len(knots.bins) or len(more) * evidence.channels**4 > _NEWTON_ENTRIES:
            break
        knots, multiplier = Knots(more), None
    return Floor(prior, solution, density, iterations, accepted=len(more) == len(solution.knots.bins))


def _rejected(
    evidence: Evidence, parted: Parted, density: np.ndarray, whitened: np.ndarray
) -> list[tuple[int, int]]:
    """What was filled in under the lines is no evidence."""
    ratios = np.where(parted.hidden, 1, stacks.diagonals(parted.floor) / stacks.diagonals(density))
    whitened[:, :, parted.hidden.any(axis=0)] = np.eye(evidence.channels)[:, :, None]
    return rejected_intervals(evidence, ratios, whitened)


def _with_knots_around(bins: np.ndarray, rejected: list[tuple[int, int]]) -> np.ndarray:
    """A hat on each interval, twice as wide at its base. Where that is there already, a finer one."""
    if not rejected:
        return bins
    firsts, widths = np.array(rejected).T
    centres = firsts + widths // 2
    wanted = (centres + np.array([[-1], [0], [1]]) * widths).clip(0, bins[-1])
    there = np.isin(wanted, bins).all(axis=0)
    finer = (centres[there] + np.array([[-1], [1]]) * (widths[there] // 2)).clip(0, bins[-1])
    return np.union1d(bins, np.concatenate([wanted.ravel(), finer.ravel()]))
