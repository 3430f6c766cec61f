"""What a solver hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spectrad.approximation.systems import EPS, System, adjoint, hermitian

# The residual that the solvers aim for, and the one that they promise.
TOLERANCE, _PROMISED = 5e-9, 1e-7
# Rounding Σ alone moves the residual by its condition number times EPS. The integrals add this factor.
_ROUNDING_GROWTH = 1e3
# No conditioning excuses a larger residual.
_WORST_RESIDUAL = 1e-3


class NotConverged(ArithmeticError):
    """The solver stopped without a spectrum that meets the constraint."""

    def __init__(self, reason: str, iterations: int) -> None:
        super().__init__(reason, iterations)
        self.reason, self.iterations = reason, iterations

    def __str__(self) -> str:
        return f"{self.reason} after {self.iterations} Newton steps"


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """A spectrum Φ with ∫ GΦG* = Σ."""

    multiplier: np.ndarray
    iterations: int
    residual: float  # the Frobenius norm of Σ^-½ (∫ GΦG*) Σ^-½ − I, over that of I
    warm: bool
    poles: np.ndarray  # of Φ, inside the disc

    @abstractmethod
    def root(self, theta: np.ndarray) -> np.ndarray:
        """R with Φ = RR* at each angle, with shape (len(theta), m, m). It need not be causal."""

    @abstractmethod
    def factor(self) -> System:
        """A stable, square W with Φ = WW*."""

    def at(self, theta: np.ndarray) -> np.ndarray:
        root = self.root(theta)
        return hermitian(root @ adjoint(root))


def mismatch(whitened: np.ndarray) -> float:
    """How far a covariance is from Σ, given in the coordinates where Σ is I."""
    return float(np.linalg.norm(whitened - np.eye(len(whitened))) / np.sqrt(len(whitened)))


def condition(sigma: np.ndarray, whiten: np.ndarray) -> float:
    """A cheap upper bound on the condition number of Σ. `whiten` is Σ^-½."""
    return float(np.linalg.norm(sigma * np.vdot(whiten, whiten).real))


def acceptable(condition: float) -> float:
    """The largest residual that counts as converged once Newton's method stalls."""
    return min(max(_ROUNDING_GROWTH * EPS * condition, _PROMISED), _WORST_RESIDUAL)
