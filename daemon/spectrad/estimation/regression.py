"""Bayesian ridge regression of the newest frame on its past, averaged over what is unknown.

Regressors come in blocks of m, one for each lag or bank state. A *kernel* gives each block's prior
variance. Every kernel, cut off after every number of blocks, is one candidate, and the candidates are
averaged by their evidence. One Cholesky factor serves all the cut-offs of a kernel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from spectrad.approximation.systems import adjoint, hermitian

# Shares of the evidence are lowered by this much, so that hopeless candidates drop out without a jump.
_NEGLIGIBLE_SHARE = 1e-4


@dataclass(frozen=True)
class Fit:
    coefficients: np.ndarray  # m × (blocks × m), without the trailing blocks that no candidate uses
    residual: np.ndarray  # the covariance of the prediction error
    evidence: np.ndarray  # for each kernel, in nats


def regress(covariance: np.ndarray, frames: float, kernels: np.ndarray, shortest: int = 0) -> Fit:
    """`covariance` is that of [frame, block 1, block 2, …]. The first `shortest` blocks are never cut off.

    Raises LinAlgError if it is not positive definite.
    """
    blocks = kernels.shape[1]
    m = len(covariance) // (blocks + 1)
    ridges = np.repeat(1 / (frames * kernels), m, axis=1)
    factors = _factors(np.roll(covariance, (-m, -m), (0, 1)), ridges)
    evidence = _evidence(factors, ridges, m, frames)[:, shortest:]
    # Each doubling of the order is equally likely.
    evidence -= np.log(np.arange(1, evidence.shape[1] + 1))
    shares = (np.exp(evidence - evidence.max()) - _NEGLIGIBLE_SHARE).clip(0)
    shares = np.pad(shares / shares.sum(), ((0, 0), (shortest, 0)))
    # How much of the evidence keeps each regressor.
    kept = np.repeat(shares[:, :0:-1].cumsum(axis=1)[:, ::-1], m, axis=1)
    size = max(int(kept.any(axis=0).sum()), m)
    solve = get_lapack_funcs("trtrs", (covariance,))
    coefficients = np.zeros((m, size), covariance.dtype)
    for kernel in np.flatnonzero(kept[:, 0]):
        factor = factors[kernel]
        loads = factor[-m:, :size] * kept[kernel, :size]
        coefficients += solve(factor[:size, :size], loads.T, lower=True, trans=1)[0].T
    error = np.hstack([np.eye(m), -coefficients])
    residual = hermitian(error @ covariance[: m + size, : m + size] @ adjoint(error))
    return Fit(coefficients, residual, evidence.max(axis=1))


def _factors(covariance: np.ndarray, ridges: np.ndarray) -> list[np.ndarray]:
    cholesky = get_lapack_funcs("potrf", (covariance,))
    covariance, regressors = np.asfortranarray(covariance), np.arange(ridges.shape[1])
    factors = []
    for ridge in ridges:
        matrix = covariance.copy("F")
        matrix[regressors, regressors] += ridge
        factor, failed = cholesky(matrix, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        factors.append(factor)
    return factors


def _evidence(factors: list[np.ndarray], ridges: np.ndarray, m: int, frames: float) -> np.ndarray:
    """The log marginal likelihood, up to a constant, for each kernel and 0, 1, 2, … blocks."""
    count = len(factors)
    pivots = np.array([factor.diagonal()[:-m].real for factor in factors])
    cost = np.log(pivots**2 / ridges).reshape(count, -1, m).sum(axis=2).cumsum(axis=1)
    loads = np.array([factor[-m:] for factor in factors]).reshape(count, m, -1, m).swapaxes(1, 2)
    # Summed from the far end, the residuals lose no digits to cancellation.
    residuals = (loads @ adjoint(loads))[:, ::-1].cumsum(axis=1)[:, ::-1]
    misfit = np.linalg.slogdet(residuals)[1]
    parts = 1.0 if np.iscomplexobj(loads) else 0.5
    return -parts * (m * np.pad(cost, ((0, 0), (1, 0))) + frames * misfit)
