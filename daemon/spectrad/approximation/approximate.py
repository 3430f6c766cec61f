"""The paper's problem, for any realisation of the bank."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectrad.approximation.arguments import hermitian_matrix, prior_factor, stable_pair
from spectrad.approximation.bank import prepared
from spectrad.approximation.feasibility import feasible_covariance
from spectrad.approximation.newton import solve_dual
from spectrad.approximation.realisation import Realisation
from spectrad.approximation.riccati import solve_riccati
from spectrad.approximation.solution import Solution
from spectrad.errors import InputError


@dataclass(frozen=True, eq=False)
class Approximation:
    """Φ = Q⁻¹ΨQ⁻¹, where Q = I + G*ΛG and Λ is `multiplier`."""

    multiplier: np.ndarray
    iterations: int
    residual: float  # the error of ∫ GΦG* = Σ in the coordinates where Σ is I, relative to I
    _solution: Solution = field(repr=False)

    def at(self, theta: ArrayLike) -> np.ndarray:
        """Φ at angles in radians, with shape (len(theta), m, m), as a density per dθ/2π."""
        angles = np.asarray(theta)
        if angles.ndim > 1 or angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
            raise InputError("theta must be a finite real angle, or a list of them")
        return self._solution.at(np.atleast_1d(angles).astype(float))


def approximate(
    A: ArrayLike,
    B: ArrayLike,
    sigma: ArrayLike,
    prior: Any,
    start: ArrayLike | None = None,
    solver: str = "quadrature",
) -> Approximation:
    """The spectrum Φ nearest to the prior Ψ, in the Hellinger distance, that has ∫ GΦG* dθ/2π = `sigma`.

    This is the problem of Ramponi, Ferrante and Pavon, "A globally convergent matricial algorithm for
    multivariate spectral estimation", section IV.

    Parameters
    ----------
    A, B : n × n and n × m, real or complex
        The filter bank G = (zI − A)⁻¹B. It must be stable and reachable.
    sigma : n × n
        The covariance of the bank's state. It must be feasible: see `is_feasible` and `project`.
    prior : m × m, or a tuple (A, B, C, D)
        A constant Ψ, or a stable factor W with Ψ = WW*.
    start : n × n, optional
        An earlier result's `multiplier`. It saves steps, and does not change the answer.
    solver : "quadrature" or "riccati"
        The second is the paper's own algorithm, and much slower.

    Returns
    -------
    Approximation
        `at(theta)` gives Φ. It also has `multiplier`, `iterations` and `residual`.

    Raises
    ------
    ValueError
        For a wrong argument or an infeasible `sigma`.
    ArithmeticError
        If the constraint cannot be met in double precision.

    Examples
    --------
    Two delays fix the variance, here 2, and the covariance at lag 1, here 1:

    >>> result = approximate([[0, 1], [0, 0]], [[0], [1]], [[2, 1], [1, 2]], prior=[[1]])
    >>> phi = result.at(2 * np.pi * np.arange(64) / 64)[:, 0, 0]
    >>> np.fft.ifft(phi)[:2].real.round(4)
    array([2., 1.])
    """
    if solver not in ("quadrature", "riccati"):
        raise InputError(f"solver must be 'quadrature' or 'riccati', got {solver!r}")
    bank = Realisation(*stable_pair(A, B))
    order, channels = bank.B.shape
    factor = prior_factor(prior, channels)
    if start is not None:
        start = bank.multiplier_in(hermitian_matrix("start", start, order))
    sigma = feasible_covariance(bank, hermitian_matrix("sigma", sigma, order))

    if solver == "quadrature":
        solution = solve_dual(bank.A, bank.B, sigma, factor, start=start)
        multiplier = solution.multiplier
    else:
        solution = solve_riccati(bank.A, bank.B, sigma, factor, start=start)
        # Many Λ give the same Q. Both solvers hand back the same one of them.
        normal = prepared(bank.A, bank.B)
        multiplier = normal.multiplier(normal.coefficients(solution.multiplier))
    return Approximation(bank.multiplier_out(multiplier), solution.iterations, solution.residual, solution)
