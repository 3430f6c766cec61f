"""Minimise J(Λ) = tr ∫ Q⁻¹Ψ + tr Λ, with Q = I + G*ΛG, as Ramponi, Ferrante and Pavon do in section VI.

No frequency is ever sampled. Q is factored by a Riccati equation, and each integral is the state
covariance of a linear system. The coordinates are the paper's, in which Σ = I.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spectrad.approximation.feasibility import as_vectors, generators
from spectrad.approximation.solution import TOLERANCE, NotConverged, Solution, acceptable, condition, mismatch
from spectrad.approximation.systems import (
    System,
    adjoint,
    hermitian,
    left_factor,
    lyapunov,
    response,
    right_factor,
    series,
)

# A bound on the time. A solve that converges takes tens of steps.
_MAX_STEPS = 200
# A step halved this often is below the rounding of Λ.
_MAX_HALVINGS = 50
# The share of the decrease that the slope promises which a step must deliver: the paper's α.
_ARMIJO = 0.1
# Changes of J below this share of its terms are rounding, and cannot veto a step.
_VALUE_NOISE = 1e-11
# Where Q is indefinite, scipy may return a matrix that misses the Riccati equation by more than this.
_RICCATI_RESIDUAL = 1e-8


# Overflow in a trial Λ only rules that Λ out.
@np.errstate(all="ignore")
def solve_riccati(
    A: np.ndarray, B: np.ndarray, sigma: np.ndarray, prior: System, *, start: np.ndarray | None = None
) -> Solution:
    """Find the Λ for which Φ = Q⁻¹ΨQ⁻¹, with Q = I + G*ΛG, meets ∫ GΦG* = Σ. Raises NotConverged."""
    real = prior.is_real and not any(map(np.iscomplexobj, (A, B, sigma)))
    root = np.linalg.cholesky(sigma)
    whiten = np.linalg.inv(root)
    basis = whiten @ generators(A, B, real) @ adjoint(whiten)
    basis = np.tensordot(np.linalg.inv(np.linalg.qr(as_vectors(basis).T, mode="r")).T, basis, axes=1)
    A, B, right_prior = whiten @ A @ root, whiten @ B, right_factor(prior)

    point = origin = _Iterate(A, B, right_prior, np.zeros_like(A))
    if start is not None:
        given = origin.moved(adjoint(root) @ (start.real if real else start) @ root)
        point = given if given and given.value < origin.value else origin
    warm, steps, floor = point is not origin, 0, acceptable(condition(sigma, whiten))
    while point.residual > TOLERANCE and steps < _MAX_STEPS:
        after = _backtrack(point, _newton_step(point, basis))
        if after is None or (point.residual < floor and after.residual > point.residual / 2):
            break
        point, steps = after, steps + 1
    if not point.residual <= floor:
        raise NotConverged(f"the constraint was met only to {point.residual:.1e}", steps)
    factor = series(point.middle, point.inverse_factor)
    multiplier = hermitian(adjoint(whiten) @ point.multiplier @ whiten)
    return _FactoredSolution(multiplier, steps, point.residual, warm, np.linalg.eigvals(factor.A), factor)


class _Iterate:
    """One Λ, with Q = Δ*Δ. Raises LinAlgError if Q is not positive definite all round the circle."""

    def __init__(self, A: np.ndarray, B: np.ndarray, right_prior: System, multiplier: np.ndarray) -> None:
        self._problem = A, B, right_prior
        self.multiplier = hermitian(multiplier)
        self.inverse_factor = _inverse_factor(A, B, self.multiplier)
        # H with H*H = Δ⁻*ΨΔ⁻¹. Its leading states are those of Δ⁻¹, which are the outputs of GΔ⁻¹.
        self._weighted_prior = series(self.inverse_factor, right_prior)

    def moved(self, step: np.ndarray) -> "_Iterate | None":
        try:
            return _Iterate(*self._problem, self.multiplier + step)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def value(self) -> float:
        """J = tr ∫ Q⁻¹Ψ + tr Λ."""
        A, B, C, D = self._weighted_prior
        power = np.vdot(C, C @ lyapunov(A, B @ adjoint(B))) + np.vdot(D, D)
        return float((power + np.trace(self.multiplier)).real)

    @cached_property
    def middle(self) -> System:
        """W with WW* = Δ⁻*ΨΔ⁻¹."""
        return left_factor(self._weighted_prior)

    @cached_property
    def covariance(self) -> np.ndarray:
        """∫ GΦG*. The gradient of J is I less this."""
        return self._integral(self.middle)

    @property
    def residual(self) -> float:
        return mismatch(self.covariance)

    def curvature(self, direction: np.ndarray) -> np.ndarray:
        """The Hessian applied to a positive definite Σ: ∫ GΔ⁻¹ (ab + ba) Δ⁻*G*.

        Here a = Δ⁻*G*ΣGΔ⁻¹ and b = Δ⁻*ΨΔ⁻¹, and ab + ba is (a + b)² − a² − b², a sum of spectra.
        """
        loop, drive = self.inverse_factor[:2]
        A, B, C, D = self._weighted_prior
        # The difference of squares keeps its digits only if a and b are of one size.
        scale = self._balance / np.linalg.norm(direction, 2)
        root = adjoint(np.linalg.cholesky(scale * direction))
        silent = np.zeros(drive.shape)
        alone = System(loop, drive, root, silent)
        # Stacked right factors add their spectra, which spares the paper's second Riccati equation.
        both = System(A, B, np.vstack([root @ np.eye(len(loop), len(A)), C]), np.vstack([silent, D]))
        return (self._squared(both) - self._squared(alone) - self._prior_squared) / scale

    @cached_property
    def _balance(self) -> float:
        """The c for which cΔ⁻*G*GΔ⁻¹ has the power of Δ⁻*ΨΔ⁻¹."""
        loop, drive = self.inverse_factor[:2]
        power = self.value - np.trace(self.multiplier).real
        return float(power / np.trace(lyapunov(loop, drive @ adjoint(drive))).real)

    @cached_property
    def _prior_squared(self) -> np.ndarray:
        return self._squared(self._weighted_prior)

    def _squared(self, right: System) -> np.ndarray:
        """∫ GΔ⁻¹ (H*H)² Δ⁻*G*. With H*H = WW* and W*W = KK*, the square has the factor WK."""
        left = left_factor(right)
        return self._integral(series(left_factor(left), left))

    def _integral(self, factor: System) -> np.ndarray:
        """∫ GΔ⁻¹ WW* Δ⁻*G*."""
        A, B, _, _ = series(factor, self.inverse_factor)
        return hermitian(lyapunov(A, B @ adjoint(B))[factor.order :, factor.order :])


def _inverse_factor(A: np.ndarray, B: np.ndarray, multiplier: np.ndarray) -> System:
    """Δ⁻¹, from the stabilising solution of P = A*PA − A*PB (B*PB + I)⁻¹ B*PA + Λ."""
    identity = np.eye(B.shape[1])
    try:
        P = linalg.solve_discrete_are(A, B, multiplier, identity) if multiplier.any() else multiplier
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    scale = adjoint(np.linalg.inv(np.linalg.cholesky(adjoint(B) @ P @ B + identity)))
    gain = scale @ adjoint(B @ scale) @ P @ A
    loop = A - B @ gain
    terms = adjoint(A) @ P @ loop, multiplier, -P
    solved = np.linalg.norm(sum(terms)) <= _RICCATI_RESIDUAL * sum(map(np.linalg.norm, terms))
    if not solved or np.abs(np.linalg.eigvals(loop)).max() >= 1:
        raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
    return System(loop, B @ scale, -gain, scale)


def _newton_step(point: _Iterate, basis: np.ndarray) -> np.ndarray:
    identity = np.eye(basis.shape[1])
    # The basis is orthonormal, so adding 2I makes each member positive definite.
    shift = point.curvature(2 * identity)
    images = np.array([point.curvature(member + 2 * identity) - shift for member in basis])
    shares = np.linalg.lstsq(as_vectors(images).T, as_vectors(point.covariance - identity))[0]
    return np.tensordot(shares, basis, axes=1)


def _backtrack(point: _Iterate, step: np.ndarray) -> _Iterate | None:
    slope = (np.trace(step) - np.vdot(step, point.covariance)).real
    noise = _VALUE_NOISE * (abs(point.value) + np.linalg.norm(point.multiplier))
    for length in 0.5 ** np.arange(_MAX_HALVINGS):
        trial = point.moved(length * step)
        if trial and trial.value <= point.value + _ARMIJO * length * slope + noise:
            return trial
    return None


@dataclass(frozen=True, eq=False)
class _FactoredSolution(Solution):
    system: System

    def root(self, theta: np.ndarray) -> np.ndarray:
        return response(self.system, theta)

    def factor(self) -> System:
        return self.system
