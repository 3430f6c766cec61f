"""Newton's method on the dual problem, with integrals by quadrature."""

import numpy as np

from spectrad.approximation.bank import prepared
from spectrad.approximation.dual import Nodes, Point
from spectrad.approximation.problem import DualSolution, Problem
from spectrad.approximation.solution import NotConverged, Solution, mismatch
from spectrad.approximation.step import Directions, stride
from spectrad.approximation.systems import EPS, System

__all__ = ["NotConverged", "Solution", "solve_dual"]

_TOLERANCE = 5e-9
_MAX_STEPS = 200
_MAX_WARM_STEPS = 30
_MAX_HALVINGS = 12
# How far Q may move, on a log scale, before the nodes are placed anew.
_OPENING_REACH, _EXACT_REACH = 1.5, 0.3
# Q has moved so little that its zeros, and the rule built on them, still hold.
_STILL_EXACT = 1e-4


def solve_dual(
    A: np.ndarray,
    B: np.ndarray,
    sigma: np.ndarray,
    prior: System,
    *,
    relative: bool = False,
    start: np.ndarray | None = None,
) -> Solution:
    """Find the Λ for which Φ = Q⁻¹ΨQ⁻¹, with Q = I + G*ΛG and Ψ = WW* the prior, meets ∫ GΦG* = Σ.

    If `relative`, Q = I + W*G*ΛGW and Φ = WQ⁻²W*. (A, B) must be input-normal and Σ feasible;
    neither is checked. `start` is an earlier multiplier. Raises NotConverged.
    """
    real = prior.is_real and not any(map(np.iscomplexobj, (A, B, sigma)))
    search = _Search(Problem(prepared(A, B), prior, relative, real), sigma)
    if start is not None and start.any() and np.isfinite(start).all():
        try:
            return search.warm(start)
        except NotConverged:
            pass
    return search.cold()


class _Search:
    def __init__(self, problem: Problem, sigma: np.ndarray) -> None:
        self.problem, self.steps = problem, 0
        try:
            self.whiten = np.linalg.inv(np.linalg.cholesky(sigma))
        except np.linalg.LinAlgError:
            raise NotConverged("the covariance is not positive definite", 0) from None
        self.target = problem.bank.moments(sigma).astype(float if problem.real else complex)
        condition = np.linalg.norm(sigma) * np.linalg.norm(self.whiten) ** 2
        self.acceptable = min(max(1e-7, 1e3 * EPS * condition), 1e-3)
        self.opening = Nodes.opening(problem)
        self.origin = np.zeros_like(self.target)
        bank = problem.bank
        self.open_loop = np.concatenate(
            [np.repeat(bank.poles, bank.copies), problem.prior_poles if problem.relative else []]
        )

    def cold(self) -> Solution:
        return self._descend(Point(self.opening, self.origin), self.open_loop, 0.0, _MAX_STEPS, False)

    def warm(self, start: np.ndarray) -> Solution:
        L = self.problem.bank.coefficients(start)
        L = (L.real if self.problem.real else L).astype(self.target.dtype)
        try:
            point = Point(self.opening, L)
            drift = np.abs(np.log(np.linalg.eigvalsh(point.Q))).max()
            if drift < _OPENING_REACH:
                return self._descend(point, None, drift, _MAX_WARM_STEPS, True)
        except np.linalg.LinAlgError:
            pass
        for share in (1, 0.99, 0.9, 0.5, 0.25, 0.1):
            if placed := self._place(share * L):
                return self._descend(*placed, 0.0, _MAX_WARM_STEPS, True)
        raise NotConverged("the start is outside the domain", 0)

    def _place(self, L: np.ndarray) -> tuple[Point, np.ndarray] | None:
        zeros = self.problem.zeros(L)
        if zeros is None:
            return None
        try:
            return Point(Nodes.exact(self.problem, zeros), L), zeros
        except np.linalg.LinAlgError:
            return None

    def _descend(
        self, point: Point, zeros: np.ndarray | None, drift: float, budget: int, warm: bool
    ) -> Solution:
        directions = Directions()
        anchor = point if zeros is not None else None
        best, stalls, change = None, 0, 1.0
        for _ in range(budget):
            if zeros is not None and drift < _STILL_EXACT:
                residual = mismatch(point.covariance(self.whiten))
                stalls = stalls + 1 if best and residual > best[0] / 2 and change < 0.1 else 0
                if best is None or residual < best[0]:
                    best = residual, point.L, zeros
                if residual < _TOLERANCE or stalls >= 3:
                    break
            gradient = self.target - point.moments
            size = np.linalg.norm(gradient) / np.linalg.norm(self.target)
            accuracy = min(max(size / 3, 1e-10 / max(size, EPS)), 1e-2)
            step = directions(point, gradient, accuracy)
            length, change = stride(point, step, np.vdot(gradient, step).real)
            L = point.L + length * step
            self.steps += 1
            drift += change
            settled = change * (change + accuracy) < 1e-8
            reach = _OPENING_REACH if point.nodes is self.opening else _EXACT_REACH
            if drift < reach and not (settled and (zeros is None or drift >= _STILL_EXACT)):
                point = Point(point.nodes, L)
                continue
            anchor = anchor or Point(self.opening, self.origin)
            for _ in range(_MAX_HALVINGS):
                placed = self._place(L)
                if placed and (drift < 1 or placed[0].value(self.target) <= anchor.value(self.target)):
                    break
                L, drift = (L + anchor.L) / 2, drift / 2
            else:
                break
            point, zeros = placed
            anchor, drift = point, 0.0
        if best is None or best[0] > self.acceptable:
            raise NotConverged(f"the constraint was met only to {best and best[0]}", self.steps)
        residual, L, zeros = best
        multiplier, poles = self.problem.bank.multiplier(L), self.problem.poles(zeros)
        return DualSolution(multiplier, self.steps, residual, warm, poles, self.problem, L)
