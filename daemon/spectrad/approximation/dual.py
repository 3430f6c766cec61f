"""The dual functional J(Λ) = tr ∫ R*Q⁻¹R + tr ΛΣ and its derivatives, as sums over quadrature nodes."""

from functools import cached_property, lru_cache

import numpy as np

from spectrad.approximation.bank import Bank
from spectrad.approximation.problem import Problem, denominator
from spectrad.approximation.quadrature import szego_rule
from spectrad.approximation.systems import adjoint

# The Hessian's integrand has each zero of det Q three times, and no pole of the bank.
_ZERO_COUNT = 3
# Nodes for each pole of the bank before the zeros are known. They serve while Q is near I.
_OPENING_COUNT = 16


class Nodes:
    """A quadrature rule, with the values on it that do not depend on Λ."""

    def __init__(self, problem: Problem, theta: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> None:
        self.bank, self.real = problem.bank, problem.real
        self.weights, self.basis = weights, basis
        self.V, self.R = problem.weights(theta)
        self._flat = basis.reshape(len(basis), -1)

    @classmethod
    def exact(cls, problem: Problem, zeros: np.ndarray) -> "Nodes":
        """The rule that is exact where det Q has these zeros."""
        poles = problem.poles(zeros)
        counts = np.where(np.arange(len(poles)) < len(zeros), _ZERO_COUNT, 1)
        return cls(problem, *_rule(problem.bank, poles, counts, problem.real))

    @classmethod
    def opening(cls, problem: Problem) -> "Nodes":
        """A rule that is exact at Λ = 0 and close to it nearby."""
        return cls(problem, *_opening_rule(problem.bank, tuple(problem.prior_poles), problem.real))

    def combine(self, L: np.ndarray) -> np.ndarray:
        """LF at each node."""
        m = len(L)
        values = (L @ self._flat.view(float)).view(complex) if self.real else L @ self._flat
        return values.reshape(m, -1, m).swapaxes(0, 1)

    def moments(self, density: np.ndarray) -> np.ndarray:
        """The K with tr ∫ G*ΛG density = Re tr(L K*), for a Hermitian density at each node."""
        weighted = np.multiply(density.swapaxes(0, 1), 2 * self.weights[:, None], order="C")
        flat = weighted.reshape(len(weighted), -1)
        if self.real:
            return self.bank.constrain(flat.view(float) @ self._flat.view(float).T)
        return self.bank.constrain((flat.conj() @ self._flat.T).conj())


def _rule(bank: Bank, poles: np.ndarray, counts: np.ndarray, real: bool) -> tuple[np.ndarray, ...]:
    theta, weights = szego_rule(poles, counts, real)
    return theta, weights, bank.basis(theta)


@lru_cache(maxsize=8)
def _opening_rule(bank: Bank, prior_poles: tuple[complex, ...], real: bool) -> tuple[np.ndarray, ...]:
    each = max(_ZERO_COUNT * bank.copies, _OPENING_COUNT * bank.copies // bank.channels)
    counts = np.repeat([each, _ZERO_COUNT], [len(bank.poles), len(prior_poles)])
    return _rule(bank, np.concatenate([bank.poles, prior_poles]), counts, real)


class Point:
    """The functional around one Λ. Raises LinAlgError unless Q is positive definite at every node.

    With Q = CC*, `frame` is T = VC⁻* and `load` is C⁻¹R. A change M of G*ΛG changes Q by the share
    T*MT of itself, and the second derivative of J along it is 2 tr ∫ TT* M Φ M.
    """

    def __init__(self, nodes: Nodes, L: np.ndarray) -> None:
        self.nodes, self.L = nodes, L
        self.Q = denominator(nodes.combine(L), nodes.V)
        unwind = np.linalg.inv(np.linalg.cholesky(self.Q))
        self.frame = adjoint(unwind) if nodes.V is None else nodes.V @ adjoint(unwind)
        self.load = unwind if nodes.R is None else unwind @ nodes.R
        self.root = self.frame @ self.load
        self.density = self.root @ adjoint(self.root)

    @cached_property
    def moments(self) -> np.ndarray:
        """Those of Φ. The gradient of J is Σ's moments less these."""
        return self.nodes.moments(self.density)

    @cached_property
    def _metric(self) -> np.ndarray:
        return self.frame @ adjoint(self.frame)

    def value(self, target: np.ndarray) -> float:
        """J, for the Σ with moments `target`."""
        integral = self.nodes.weights @ np.sum(np.abs(self.load) ** 2, axis=(1, 2))
        return float(integral + np.vdot(target, self.L).real)

    def covariance(self, whiten: np.ndarray) -> np.ndarray:
        """∫ GΦG* in the coordinates `whiten` x. They are changed before squaring, to keep weak directions."""
        nodes = self.nodes
        states = (nodes.basis + nodes.bank.B[:, None] / 2).swapaxes(0, 1)
        driven = states @ (self.root * np.sqrt(nodes.weights)[:, None, None])
        columns = np.ascontiguousarray(driven.swapaxes(0, 1)).reshape(len(whiten), -1)
        columns = whiten @ (columns.view(float) if nodes.real else columns)
        return columns @ adjoint(columns)

    def change(self, step: np.ndarray) -> np.ndarray:
        """C⁻¹ dQ C⁻* at each node: what a step does to Q, as a share of Q."""
        half = adjoint(self.frame) @ self.nodes.combine(step) @ self.frame
        return half + adjoint(half)

    def hessian_times(self, step: np.ndarray) -> np.ndarray:
        half = self.nodes.combine(step)
        product = self._metric @ (half + adjoint(half)) @ self.density
        return self.nodes.moments(product + adjoint(product))

    def hessian_root(self) -> np.ndarray:
        """A real S, m² rows to a node, whose S'S is the Hessian in the real and imaginary parts of L."""
        nodes = self.nodes
        # In the axes that make the load diagonal, the Hessian weights each entry of the change apart.
        axes, loads, _ = np.linalg.svd(self.load)
        frame = self.frame @ axes
        scales = np.sqrt(nodes.weights[:, None, None] * (loads[:, :, None] ** 2 + loads[:, None] ** 2))
        states = adjoint(nodes.basis.swapaxes(0, 1) @ frame)
        count, m, order = states.shape
        rows = np.empty((count, m, m, m, order), float if nodes.real else complex)
        for p in range(m):
            for q in range(p + 1):
                ahead = (frame[:, :, p] * scales[:, p, q, None])[:, :, None] * states[:, None, q]
                if p == q:
                    rows[:, p, p] = 2 * (ahead.real if nodes.real else ahead)
                    continue
                behind = (frame[:, :, q] * scales[:, p, q, None])[:, :, None] * states[:, None, p]
                even, odd = np.sqrt(2) * (ahead + behind), np.sqrt(2) * (ahead - behind)
                rows[:, p, q], rows[:, q, p] = (even.real, odd.imag) if nodes.real else (even, 1j * odd)
        return rows.reshape(count * m * m, -1).view(float)
