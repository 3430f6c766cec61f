"""Standard errors of an estimate's logarithm.

    Var ln Φ(θ) ≈ 2 p(θ) / N

For a predictor, p is the number of lags that were fitted (Berk, 1974), and more near a sharp pole, where it
is the pole's own delay (Ninness, 2003). A knot adds the variance of the mean under its hat.
"""

import numpy as np

from spectrad.approximation import stacks
from spectrad.estimation.fit.evidence import Evidence
from spectrad.estimation.fit.floor import Floor
from spectrad.estimation.fit.line_removal import Parted

# A fit stops where its bias is about as large as its noise, so the bias adds this share to the variance.
BIAS = 1.3


def model_errors(
    theta: np.ndarray, poles: np.ndarray, order: float, frames: float, real: bool, channels: int
) -> np.ndarray:
    """The same for every channel."""
    gaps = np.abs(1 - np.abs(poles))
    sharp = gaps * max(order, 1) < 1
    # A record cannot show that a pole is sharper than its own resolution.
    gaps, distances = (
        gaps[sharp].clip(1 / frames),
        np.abs(np.exp(1j * theta) - poles[sharp, None] / np.abs(poles[sharp, None]).clip(1e-9)),
    )
    delays = (2 * gaps[:, None] / (gaps[:, None] ** 2 + distances**2)).max(axis=0, initial=0)
    errors = np.sqrt(BIAS * (2 * (order + delays) + (2 if real else 1)) / frames)
    return np.broadcast_to(errors, (channels, len(theta)))


def surveyed_errors(evidence: Evidence, parted: Parted, floor: Floor) -> tuple[np.ndarray, np.ndarray]:
    """Of the floor at each bin, and of each line's power in each channel."""
    knots = floor.solution.knots
    spacing = np.convolve(np.diff(knots.bins), [0.5, 0.5]).clip(1)
    of_knots = np.array(
        [evidence.dispersion_of(channel, spacing, knots.bins) for channel in range(evidence.channels)]
    )
    of_knots /= evidence.steady_looks(spacing)
    of_prior = 2 * (floor.prior.order + 1) / floor.prior.frames
    errors = np.sqrt(BIAS * (knots.spread(of_knots) + of_prior))
    top = evidence.wrapped(((parted.lines.angle - evidence.first_angle) / evidence.step).round().astype(int))
    noise = stacks.diagonals(parted.floor)[:, top] / evidence.power[:, top]
    return errors, np.sqrt(np.maximum(parted.fluctuation, 2 * noise.T.clip(0, 1)) / evidence.averages) / (
        1 - noise.T
    ).clip(0.3)
