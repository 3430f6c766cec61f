"""Some of a predictor's modes, as measured, and how to move them while the others stay."""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.approximation.solution import Solution
from spectrad.approximation.systems import adjoint
from spectrad.estimation.density.predictor import Predictor
from spectrad.estimation.density.roots import find_eigenvectors, state_values
from spectrad.estimation.sums.covariance import StateCovariance


@dataclass(frozen=True)
class Eigenmodes:
    """ξ(t+1) = poles ξ(t) + drives w(t) for white w, and y = outputs.T ξ. Each array has a row a mode."""

    predictor: Predictor
    poles: np.ndarray
    rows: np.ndarray  # ξ = rows @ x
    outputs: np.ndarray
    drives: np.ndarray
    covariance: np.ndarray  # of ξ

    @classmethod
    def measure(
        cls,
        predictor: Predictor,
        poles: np.ndarray,
        states: np.ndarray,
        sample: StateCovariance,
        colour: Solution | None,
    ) -> "Eigenmodes":
        poles, rows, outputs = find_eigenvectors(predictor, poles)
        angles, drives = np.angle(poles), rows @ predictor.open_loop()[1] @ predictor.noise
        if colour:
            drives = (drives[:, None] @ colour.root(angles))[:, 0]
        kept = rows / np.sqrt(sample.kept_share(angles))[:, None]
        return cls(predictor, poles, rows, outputs, drives, kept @ states @ adjoint(kept))

    @property
    def variances(self) -> np.ndarray:
        return self.covariance.diagonal().real.clip(0)

    def subset(self, chosen: np.ndarray) -> "Eigenmodes":
        poles, rows, outputs, drives = (
            part[chosen] for part in (self.poles, self.rows, self.outputs, self.drives)
        )
        return Eigenmodes(
            self.predictor, poles, rows, outputs, drives, self.covariance[np.ix_(chosen, chosen)]
        )

    def _eigenvectors(self, moved: np.ndarray) -> np.ndarray:
        """The states, a column each, of modes with these poles and our outputs."""
        states = state_values(self.predictor, moved)[0]
        return (states[:, None] * self.outputs.T).reshape(-1, len(moved))

    def placed(self, moved: np.ndarray) -> Predictor:
        """Feedback from these modes alone gives them the poles `moved`, and our outputs."""
        vectors, coefficients = self._eigenvectors(moved), self.predictor.coefficients
        change = (self.outputs.T - coefficients @ vectors) @ np.linalg.solve(self.rows @ vectors, self.rows)
        return replace(
            self.predictor,
            coefficients=coefficients + (change.real if np.isrealobj(coefficients) else change),
        )

    def excess(self, moved: np.ndarray) -> float:
        """The power of their sum if so placed, over its measured power."""
        drives = np.linalg.solve(self.rows @ self._eigenvectors(moved), self.drives)
        implied = drives @ adjoint(drives) / (1 - np.outer(moved, moved.conj()))
        power, measured = (
            np.vdot(self.outputs.T, self.outputs.T @ part).real for part in (implied, self.covariance)
        )
        return power / measured if measured > 0 else 0.0
