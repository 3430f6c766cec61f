"""Gives a predictor's sharp poles the power that was measured.

Least squares finds a line's frequency well, but its pole lands anywhere near the circle, on either
side, and the line's power goes as one over that distance. Each mode ξ(t+1) = λξ(t) + drive has a measured
variance s and a known drive q, so |λ|² must be 1 − q/s. The pole is moved there, and no other moves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spectrad.approximation.systems import adjoint
from spectrad.estimation.poles import delay
from spectrad.estimation.predictor import Predictor
from spectrad.estimation.shaping import Section

# A pole is sharp if it decays by less than this over the frames that the predictor spans.
_SHARP = 0.25
# Closer to the circle, a double could not trace the peak. A local gain makes up the power.
_MIN_GAP = 1e-11
_GAIN_WIDTH = 1e3 * _MIN_GAP

OnAngles = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Calibrated:
    predictor: Predictor
    poles: np.ndarray
    sections: tuple[Section, ...] = ()


def calibrate(
    predictor: Predictor, states: np.ndarray, kept_share: OnAngles, colour: OnAngles | None = None
) -> Calibrated:
    """`states` is the covariance of the predictor's state; `colour` is a root of the spectrum of its e."""
    loop, drive, _, _ = system = predictor.system()
    poles, vectors = linalg.eig(loop.T, check_finite=False)
    angles, gaps = np.angle(poles), 1 - np.abs(poles)
    sharp = np.flatnonzero(gaps * (predictor.lags + delay(predictor.poles, angles)) < _SHARP)
    sharp = sharp[gaps[sharp] < _SHARP / 2]
    if not len(sharp):
        return Calibrated(predictor, poles)
    modes, angles = vectors[:, sharp].T, angles[sharp]
    # Both poles of a pair must come out with the same radius.
    looked_at = np.abs(angles) if system.is_real else angles
    inputs = np.where((looked_at == angles)[:, None], modes @ drive, (modes @ drive).conj())
    if colour:
        inputs = (inputs[:, None] @ colour(looked_at))[:, 0]
    measured = np.sum((modes @ states) * modes.conj(), axis=1).real / kept_share(looked_at)
    driven = np.sum(np.abs(inputs) ** 2, axis=1)
    # This is 1 − √(1 − q/s) for a small q/s, and stays below 1 for any.
    wanted = driven / (2 * measured.clip(0) + driven)
    wanted = np.minimum(wanted, np.maximum(4 * np.abs(gaps[sharp]), _SHARP / max(predictor.lags, 4)))
    moved = (1 - wanted.clip(_MIN_GAP, 0.5)) * np.exp(1j * angles)
    change = _feedback(poles[sharp], moved, modes @ predictor.open_loop()[1], modes @ drive, predictor.noise)
    change = change @ modes
    coefficients = predictor.coefficients + (change.real if system.is_real else change)
    poles[sharp] = moved
    sections = tuple(
        Section(angle, _GAIN_WIDTH, _GAIN_WIDTH * np.sqrt(_MIN_GAP / gap), system.is_real)
        for angle, gap in zip(angles, wanted, strict=True)
        if gap < _MIN_GAP and (angle >= 0 or not system.is_real)
    )
    return Calibrated(replace(predictor, coefficients=coefficients), poles, sections)


def _feedback(
    poles: np.ndarray, moved: np.ndarray, inputs: np.ndarray, driven: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The gain K for which diag(poles) + inputs @ K has the eigenvalues `moved`."""
    pushes = noise @ adjoint(driven) * (moved - poles) / np.sum(np.abs(driven) ** 2, axis=1)
    distances = moved - poles[:, None]
    np.fill_diagonal(distances, 1)
    eigenvectors = inputs @ pushes / distances
    np.fill_diagonal(eigenvectors, 1)
    return np.linalg.solve(eigenvectors.T, pushes.T).T
