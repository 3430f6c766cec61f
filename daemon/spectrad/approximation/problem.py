"""The dual problem as a function of frequency: Q, its zeros, and the spectrum that it gives.

Both methods are one problem, with Q = I + V*(G*ΛG)V and Φ = V Q⁻¹ R R* Q⁻¹ V*. For the paper's distance
V = I and R is the prior's factor. For the relative distance V is the prior's factor and R = I.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spectrad.approximation import stacks
from spectrad.approximation.bank import Bank
from spectrad.approximation.solution import Solution
from spectrad.approximation.systems import (
    EPS,
    System,
    adjoint,
    hermitian,
    left_factor,
    response,
    right_factor,
    series,
    triangular,
)

# The Cayley transform loses as many digits as its pivot is near a pole or a zero.
_PIVOT_CLEARANCE = 1e-3
# The pivots to choose from. Only ±1 keep a real problem real.
_REAL_PIVOTS = np.array([-1.0, 1.0])
# Evenly spread, so that one of them is clear of the poles.
_COMPLEX_PIVOTS = np.exp(2j * np.pi * (np.arange(31) + 0.5) / 31)
# A zero further than this from the circle cannot be one on it that rounding has moved.
_SUSPECT_GAP = 1e-4
# Smaller coefficients can be squared without drowning the weak channels, so they need no scaling.
_SMALL_COEFFICIENT = 100


class Problem:
    def __init__(self, bank: Bank, prior: System, relative: bool, real: bool) -> None:
        self.bank, self.prior, self.real = bank, prior, real
        self.relative = relative
        self._triangular_prior = triangular(prior)
        self.prior_poles = self._triangular_prior.A.diagonal()
        self._open_loop_poles = np.concatenate([bank.poles, self.prior_poles if relative else []])
        # With V = R = I, the usual case in a stream, many products can be left out.
        self.white = not prior.order and np.array_equal(prior.D, bank.identity)

    def weights(self, theta: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """V and R at these angles. None stands for I."""
        if self.white:
            return None, None
        values = response(self._triangular_prior, theta)
        return (values, None) if self.relative else (None, values)

    def root(self, L: np.ndarray, theta: np.ndarray) -> np.ndarray:
        V, R = self.weights(theta)
        half = self.bank.combine(L, theta)
        if self.white and stacks.pays(len(L), len(half)):
            half = stacks.to_last(half)
            Q = half + stacks.conjugate_transpose(half) + self.bank.identity[:, :, None]
            return stacks.to_first(stacks.inverse(Q))
        inverse = np.linalg.inv(denominator(half, V))
        if V is not None:
            return V @ inverse
        return inverse if R is None else inverse @ R

    def zeros(self, L: np.ndarray) -> np.ndarray | None:
        """The zeros of det Q inside the disc, or None unless Q is positive definite all round the circle."""
        pivot = self._pivot(self._open_loop_poles)
        try:
            levelled, offset = self._levelled(L)
            roots = np.linalg.eigvals(self._hamiltonian(levelled, offset, pivot)[0])
            if np.abs(roots).max() > 2 / _PIVOT_CLEARANCE:
                pivot = self._pivot(np.concatenate([self._open_loop_poles, _to_disc(roots, pivot)]))
                roots = np.linalg.eigvals(self._hamiltonian(levelled, offset, pivot)[0])
            # Q can change its inertia only at a zero on the circle, so look at and between the suspects.
            mirrored = _to_disc(roots, pivot)
            suspects = mirrored[np.abs(mirrored) > 1 - _SUSPECT_GAP]
            if len(suspects):
                angles = np.sort(np.angle(suspects))
                between = (angles + np.append(angles[1:], angles[0] + 2 * np.pi)) / 2
                theta = np.concatenate([angles, between])
                np.linalg.cholesky(denominator(self.bank.combine(L, theta), self.weights(theta)[0]))
        except np.linalg.LinAlgError:
            return None
        zeros = mirrored[roots.real < 0]
        if 2 * len(zeros) != len(roots) or np.abs(zeros).max() > 1 - 4 * EPS:
            return None
        return zeros

    def poles(self, zeros: np.ndarray) -> np.ndarray:
        """The poles of Φ. In the relative problem the zeros have taken the place of the prior's poles."""
        return zeros if self.relative else np.concatenate([zeros, self.prior_poles])

    def factor(self, L: np.ndarray, poles: np.ndarray) -> System:
        """Φ = (VΔ⁻¹) (Δ⁻*RR*Δ⁻¹) (VΔ⁻¹)* with Q = Δ*Δ. The middle term is given a stable left factor."""
        nearby = np.concatenate([self._open_loop_poles, poles])
        pivot = _clearest(_REAL_PIVOTS if self.real else _COMPLEX_PIVOTS, nearby)[0]
        hamiltonian, (A, B, C, D), cross, scale = self._hamiltonian(L, self.bank.identity, pivot)
        order, m = B.shape
        balanced, (units, _) = linalg.matrix_balance(hamiltonian, permute=False, separate=True)
        stable = units[:, None] * linalg.schur(balanced, sort="lhp")[1][:, :order]
        riccati = hermitian(np.linalg.solve(stable[:order].T, stable[order:].T).T)
        gain = scale @ (adjoint(B @ scale) @ riccati + cross)
        # Δ⁻¹ and VΔ⁻¹ share the closed loop's state.
        outputs = np.vstack([-gain, C[:m] - D[:m] @ gain]), np.vstack([scale, D[:m] @ scale])
        A, B, C, D = _to_discrete(System(A - B @ gain, B @ scale, *outputs), pivot)
        middle = System(A, B, C[:m], D[:m])
        if not self.relative:
            middle = series(middle, right_factor(self.prior))
        return series(left_factor(middle), System(A, B, C[m:], D[m:]))

    def _levelled(self, L: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the constant term of TQT*, which has Q's zeros, and a mean of I.

        The Hamiltonian squares L. If Q is huge for one mix of the channels, that would drown the others.
        """
        bank, m = self.bank, self.bank.channels
        if self.relative or bank.copies == 1 or np.abs(L).max() < _SMALL_COEFFICIENT:
            return L, bank.identity
        T = np.linalg.inv(np.linalg.cholesky(bank.identity + L @ bank.B))
        return ((T @ L).reshape(-1, m) @ adjoint(T)).reshape(m, -1), T @ adjoint(T)

    def _pivot(self, nearby: np.ndarray) -> complex:
        if self.real:
            pivot, clearance = _clearest(_REAL_PIVOTS, nearby)
            if clearance > _PIVOT_CLEARANCE:
                return pivot
        return _clearest(_COMPLEX_PIVOTS, nearby)[0]

    def _hamiltonian(
        self, L: np.ndarray, offset: np.ndarray, pivot: complex
    ) -> tuple[np.ndarray, System, np.ndarray, np.ndarray]:
        """The matrix whose eigenvalues are the zeros of Q in s, where z = pivot (1 + s) / (1 − s).

        `offset` stands for the I in Q. Also returns the system with outputs [V; LFV] in s, the cross term
        of Q, and Q(pivot)^-½. Raises LinAlgError unless Q(pivot) is positive definite.
        """
        A, B, m = self.bank.A, self.bank.B, self.bank.channels
        identity = self.bank.identity
        system = System(A, B, np.concatenate([0 * L, L @ A]), np.concatenate([identity, L @ B / 2]))
        if self.relative:
            system = series(self.prior, system)
        A, B, C, D = system = _to_continuous(system, pivot)
        swap = np.arange(-m, m)
        scale = adjoint(np.linalg.inv(np.linalg.cholesky(offset + adjoint(D) @ D[swap])))
        drive, cross = B @ scale, adjoint(D @ scale) @ C[swap]
        order = len(A)
        loop = A - drive @ cross
        hamiltonian = np.empty((2 * order, 2 * order), loop.dtype)
        hamiltonian[:order, :order] = loop
        hamiltonian[:order, order:] = -drive @ adjoint(drive)
        hamiltonian[order:, :order] = adjoint(cross) @ cross - adjoint(C) @ C[swap]
        hamiltonian[order:, order:] = -adjoint(loop)
        return hamiltonian, system, cross, scale


def denominator(half: np.ndarray, V: np.ndarray | None) -> np.ndarray:
    """Q from the values of LF."""
    if V is not None:
        half = adjoint(V) @ half @ V
    Q = np.add(half, adjoint(half), order="C")
    m = Q.shape[-1]
    Q.reshape(-1, m * m)[:, :: m + 1] += 1
    return Q


def _clearest(pivots: np.ndarray, nearby: np.ndarray) -> tuple[complex, float]:
    clearance = np.abs(pivots[:, None] + nearby).min(axis=1)
    return pivots[clearance.argmax()], clearance.max()


def _to_disc(roots: np.ndarray, pivot: complex) -> np.ndarray:
    """Points of the s-plane in the z-plane, mirrored into the disc."""
    left = -np.abs(roots.real) + 1j * roots.imag
    return pivot * (1 + left) / (1 - left)


def _to_continuous(system: System, pivot: complex) -> System:
    A, B, C, D = system
    identity = np.eye(len(A))
    resolvent = np.linalg.inv(A + pivot * identity)
    drive = resolvent @ B
    return System(identity - 2 * pivot * resolvent, drive, 2 * pivot * C @ resolvent, D - C @ drive)


def _to_discrete(system: System, pivot: complex) -> System:
    A, B, C, D = system
    identity = np.eye(len(A))
    resolvent = np.linalg.inv(identity - A)
    drive = resolvent @ B
    return System(pivot * (2 * resolvent - identity), 2 * pivot * drive, C @ resolvent, D + C @ drive)


@dataclass(frozen=True, eq=False)
class DualSolution(Solution):
    problem: Problem
    coefficients: np.ndarray

    def root(self, theta: np.ndarray) -> np.ndarray:
        return self.problem.root(self.coefficients, theta)

    def factor(self) -> System:
        return self._factor

    @cached_property
    def _factor(self) -> System:
        if not self.coefficients.any():
            return self.problem.prior
        return self.problem.factor(self.coefficients, self.poles)
