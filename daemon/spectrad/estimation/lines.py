"""Gives a predictor's sharp poles the power that was measured.

Least squares finds a line's frequency well, but its pole lands anywhere near the circle, on either
side, and the line's power goes as one over that distance. Each mode ξ(t+1) = λξ(t) + drive has a measured
variance s and a known drive q, so |λ|² must be 1 − q/s. The pole is moved there, and no other moves.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from spectrad.approximation.solution import Solution
from spectrad.approximation.systems import adjoint
from spectrad.estimation.poles import delay
from spectrad.estimation.predictor import Predictor
from spectrad.estimation.roots import find_modes, find_poles
from spectrad.estimation.sample import Sample
from spectrad.estimation.shaping import Section

# A pole is sharp if it decays by less than this over the frames that the predictor spans.
_SHARP = 0.25
# Up to this decay it is still moved if it lacks most of its power, as after an impact before the record.
_RINGING, _LACKING = 1.5, 3.0
_MIN_SPAN = 2
# Closer to the circle, a double could not trace the peak. A local gain makes up the power.
_MIN_GAP = 1e-11
_GAIN_WIDTH = 1e3 * _MIN_GAP
# Modes that the record cannot tell apart may be large and cancel. They are blunted in steps, up to a
# gap of so many over the frames, until their sum has no more than this many times its measured power.
_BLUNTING, _BLUNTEST, _MAX_EXCESS = 1.6, 4.0, 1.3


@dataclass(frozen=True)
class Calibrated:
    predictor: Predictor
    poles: np.ndarray
    sections: tuple[Section, ...] = ()


@dataclass(frozen=True)
class _Modes:
    """ξ(t+1) = poles ξ(t) + inputs u(t), y = outputs.T ξ. Each array has a row for each mode."""

    poles: np.ndarray
    rows: np.ndarray  # ξ = rows @ x
    inputs: np.ndarray
    outputs: np.ndarray
    drives: np.ndarray  # the inputs, for white noise
    root: np.ndarray  # of the measured covariance

    def subset(self, rows: np.ndarray) -> "_Modes":
        return _Modes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def moved(self, gaps: np.ndarray) -> np.ndarray:
        return (1 - gaps.clip(_MIN_GAP, 0.5)) * np.exp(1j * np.angle(self.poles))

    def feedback(self, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain K that gives diag(poles) + inputs @ K the eigenvalues `moved`, and its eigenvectors."""
        pushes = adjoint(self.inputs) * (moved - self.poles) / np.sum(np.abs(self.inputs) ** 2, axis=1)
        distances = moved - self.poles[:, None]
        np.fill_diagonal(distances, 1)
        vectors = self.inputs @ pushes / distances
        np.fill_diagonal(vectors, 1)
        return np.linalg.solve(vectors.T, pushes.T).T, vectors

    def excess(self, gaps: np.ndarray) -> float:
        """The power of their sum with these gaps, over its measured power."""
        moved = self.moved(gaps)
        vectors = self.feedback(moved)[1]
        drives, outputs = np.linalg.solve(vectors, self.drives), self.outputs.T @ vectors
        covariance = drives @ adjoint(drives) / (1 - np.outer(moved, moved.conj()))
        return np.vdot(outputs, outputs @ covariance).real / np.linalg.norm(self.outputs.T @ self.root) ** 2


def calibrate(
    predictor: Predictor,
    states: np.ndarray,
    sample: Sample,
    colour: Solution | None = None,
    earlier_poles: np.ndarray | None = None,
    sharpen: bool = True,
) -> Calibrated:
    """`states` is the covariance of the predictor's state in `sample`. `colour` is the spectrum of its e."""
    poles, real = find_poles(predictor, earlier_poles), np.isrealobj(predictor.coefficients)
    spans = (predictor.lags + delay(predictor.poles, np.angle(poles))).clip(_MIN_SPAN)
    sharp = np.flatnonzero((1 - np.abs(poles)) * spans < _RINGING)
    if not len(sharp):
        return Calibrated(predictor, poles)
    modes = _measure_modes(predictor, poles[sharp], states, sample, colour)
    driven, measured = (np.sum(np.abs(rows) ** 2, axis=1) for rows in (modes.drives, modes.root))
    # This is 1 − √(1 − q/s) while q/s is small, and stays below 1.
    gaps, before = driven / (2 * measured + driven), 1 - np.abs(modes.poles)
    if not sharpen:
        gaps = np.maximum(gaps, np.abs(before))
    chosen = (before * spans[sharp] < _SHARP) | (before > _LACKING * gaps)
    if not chosen.any():
        return Calibrated(predictor, poles)
    sharp, modes, gaps = (
        sharp[chosen],
        modes.subset(chosen),
        np.minimum(gaps, 2 * _SHARP / spans[sharp])[chosen],
    )
    for cluster in _clusters(modes.poles, sample.frames):
        gaps[cluster] = _blunted(modes.subset(cluster), gaps[cluster], sample.frames)
    poles[sharp] = modes.moved(gaps)
    change = modes.feedback(poles[sharp])[0] @ modes.rows
    coefficients = predictor.coefficients + (change.real if real else change)
    sections = tuple(
        Section(angle, _GAIN_WIDTH, _GAIN_WIDTH * np.sqrt(_MIN_GAP / gap), real)
        for angle, gap in zip(np.angle(modes.poles), gaps, strict=True)
        if gap < _MIN_GAP and (np.sin(angle) > -_MIN_GAP or not real)
    )
    return Calibrated(replace(predictor, coefficients=coefficients), poles, sections)


def _measure_modes(
    predictor: Predictor, poles: np.ndarray, states: np.ndarray, sample: Sample, colour: Solution | None
) -> _Modes:
    poles, rows, outputs = find_modes(predictor, poles)
    angles, inputs = np.angle(poles), rows @ predictor.open_loop()[1]
    drives = inputs @ predictor.noise
    if colour:
        drives = (drives[:, None] @ colour.root(angles))[:, 0]
    kept = rows / np.sqrt(sample.kept_share(angles))[:, None]
    return _Modes(poles, rows, inputs, outputs, drives, _root(kept @ states @ adjoint(kept)))


def _root(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.abs(covariance.diagonal()))
    powers, axes = np.linalg.eigh(covariance / scales / scales[:, None])
    return scales[:, None] * axes * np.sqrt(powers.clip(0))


def _clusters(poles: np.ndarray, frames: float) -> list[np.ndarray]:
    """The sets of poles that lie less than one cycle a record from each other."""
    turns = np.exp(1j * np.angle(poles))
    near = np.abs(turns - turns[:, None]) < 2 * np.pi / frames
    if near.sum() == len(poles):
        return []
    count, labels = connected_components(near)
    return [rows for label in range(count) if len(rows := np.flatnonzero(labels == label)) > 1]


def _blunted(modes: _Modes, gaps: np.ndarray, frames: float) -> np.ndarray:
    # Added, not a floor: two poles must not be sent to one place.
    while modes.excess(gaps) > _MAX_EXCESS and gaps.min() * frames < _BLUNTEST:
        gaps = gaps + (_BLUNTING - 1) * max(gaps.min(), _MIN_GAP)
    return gaps
