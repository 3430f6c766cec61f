"""Maximise ∫ log det Φ subject to ∫ GΦG* = Σ.

The answer has a closed form, due to Georgiou. Ramponi, Ferrante and Pavon compare with it in section VIII.
"""

from dataclasses import dataclass

import numpy as np

from spectrad.approximation.bank import Bank, prepared
from spectrad.approximation.solution import NotConverged, Solution, mismatch
from spectrad.approximation.systems import System, adjoint, gramian_root, inverse


@dataclass(frozen=True, eq=False)
class _EntropySolution(Solution):
    bank: Bank
    whitener: np.ndarray  # C, where C zG is the inverse of the spectral factor

    def root(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.bank.combine(self.whitener, theta) + self.whitener @ self.bank.B / 2)

    def factor(self) -> System:
        return _factor(self.bank, self.whitener)


def _factor(bank: Bank, whitener: np.ndarray) -> System:
    return inverse(System(bank.A, bank.B, whitener @ bank.A, whitener @ bank.B))


def entropy_whitener(B: np.ndarray, whiten: np.ndarray) -> np.ndarray:
    """C, where C*C is the Λ of `max_entropy` and `whiten` is Σ^-½."""
    return adjoint(np.linalg.qr(whiten @ B)[0]) @ whiten


def max_entropy(A: np.ndarray, B: np.ndarray, sigma: np.ndarray) -> Solution:
    """Φ = (G*ΛG)⁻¹ with Λ = Σ⁻¹B (B*Σ⁻¹B)⁻¹ B*Σ⁻¹, for an input-normal bank and a feasible Σ."""
    bank = prepared(A, B)
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise NotConverged("the covariance is not positive definite", 0) from None
    whitener = entropy_whitener(B, whiten)
    factor = _factor(bank, whitener)
    poles = np.linalg.eigvals(factor.A).astype(complex)
    if np.abs(poles).max() >= 1:
        raise NotConverged("the covariance is too close to singular", 0)
    # The factor's state is the bank's, so its Gramian is ∫ GΦG*.
    reached = whiten @ gramian_root(factor.A, factor.B)
    residual = mismatch(reached @ adjoint(reached))
    return _EntropySolution(adjoint(whitener) @ whitener, 0, residual, False, poles, bank, whitener)
