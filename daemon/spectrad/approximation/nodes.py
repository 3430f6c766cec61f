"""Quadrature nodes for the dual problem, with the values on them that do not depend on Λ."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spectrad.approximation.bank import Bank
from spectrad.approximation.problem import Problem
from spectrad.approximation.quadrature import szego_rule

# The Hessian's integrand has each zero of det Q three times, and no pole of the bank.
_ZERO_COUNT = 3
# Nodes for each pole of the bank before the zeros are known. They serve while Q is near I.
_OPENING_COUNT = 16


class _Rule(NamedTuple):
    poles: np.ndarray
    counts: np.ndarray
    theta: np.ndarray
    weights: np.ndarray
    basis: np.ndarray


class Nodes:
    def __init__(self, problem: Problem, rule: _Rule) -> None:
        self.bank, self.real, self._rule = problem.bank, problem.real, rule
        self.theta, self.weights, self.basis = rule.theta, rule.weights, rule.basis
        self.V, self.R = problem.weights(rule.theta)
        flat = rule.basis.reshape(len(rule.basis), -1)
        self._flat = flat.view(float) if self.real else flat
        self._doubled_weights = 2 * rule.weights[:, None]

    @classmethod
    def exact(cls, problem: Problem, zeros: np.ndarray) -> "Nodes":
        """The rule that is exact where det Q has these zeros."""
        poles = problem.poles(zeros)
        counts = np.where(np.arange(len(poles)) < len(zeros), _ZERO_COUNT, 1)
        return cls(problem, _rule(problem.bank, poles, counts, problem.real))

    @classmethod
    def opening(cls, problem: Problem) -> "Nodes":
        """A rule that is exact at Λ = 0 and close to it nearby."""
        return cls(problem, _opening_rule(problem.bank, tuple(problem.prior_poles), problem.real))

    def aliasing(self, zeros: np.ndarray) -> float:
        """The relative error of this rule for a Q with these zeros: its Blaschke product's size there."""
        poles, at = self._rule.poles, zeros[:, None]
        factors = np.abs((at - poles) / (1 - at * poles.conj()))
        return float((factors**self._rule.counts).prod(axis=1).max())

    def combine(self, L: np.ndarray) -> np.ndarray:
        """LF at each node."""
        m = len(L)
        return (L @ self._flat).view(complex).reshape(m, -1, m).swapaxes(0, 1)

    def moments(self, density: np.ndarray) -> np.ndarray:
        """The K with tr ∫ G*ΛG density = Re tr(L K*), for a Hermitian density at each node."""
        weighted = np.multiply(density.swapaxes(0, 1), self._doubled_weights, order="C")
        flat = weighted.reshape(len(weighted), -1)
        if self.real:
            return self.bank.constrain(flat.view(float) @ self._flat.T)
        return self.bank.constrain((flat.conj() @ self._flat.T).conj())


def _rule(bank: Bank, poles: np.ndarray, counts: np.ndarray, real: bool) -> _Rule:
    theta, weights = szego_rule(poles, counts, real)
    return _Rule(poles, counts, theta, weights, bank.basis(theta))


@lru_cache(maxsize=8)
def _opening_rule(bank: Bank, prior_poles: tuple[complex, ...], real: bool) -> _Rule:
    each = max(_ZERO_COUNT, _OPENING_COUNT * bank.copies // bank.channels)
    counts = np.repeat([each, _ZERO_COUNT], [len(bank.poles), len(prior_poles)])
    return _rule(bank, np.concatenate([bank.poles, prior_poles]), counts, real)
