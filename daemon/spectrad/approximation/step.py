"""One Newton step: its direction and its length."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spectrad.approximation.dual import Point
from spectrad.approximation.systems import adjoint

# Conjugate gradients that need more products than this cost more than a new factor.
_MAX_PRODUCTS = 30
# Below this many unknowns, a factor costs less than a few products.
_FEW_UNKNOWNS = 48
# A smaller pivot of the scaled Hessian's Cholesky factor means that forming the Hessian lost the step.
_SMALLEST_PIVOT = 1e-5
# A step that changes Q by less than this share is in Newton's quadratic region, and is taken whole.
_SMALL_CHANGE = 0.25
# How far one step may shrink or grow Q at a node before the nodes say too little about the rest.
_MAX_SHRINK, _MAX_GROWTH = 0.9, 100.0


class Directions:
    """Solves Hessian × step = −gradient, by conjugate gradients while the last factor (or none) serves."""

    def __init__(self) -> None:
        self._precondition: Callable[[np.ndarray], np.ndarray] = np.copy

    def __call__(self, point: Point, gradient: np.ndarray, tolerance: float) -> np.ndarray:
        if gradient.view(float).size > _FEW_UNKNOWNS and (self._precondition is not np.copy or _flat(point)):
            step = self._conjugate_gradients(point, gradient, tolerance)
            if step is not None:
                return step
        self._precondition = _inverse_hessian(point)
        return self._precondition(-gradient)

    def _conjugate_gradients(self, point: Point, gradient: np.ndarray, tolerance: float) -> np.ndarray | None:
        step, residual = np.zeros_like(gradient), -gradient
        search = self._precondition(residual)
        energy = np.vdot(residual, search).real
        goal = tolerance**2 * energy
        for _ in range(_MAX_PRODUCTS):
            if energy <= goal:
                return step
            product = point.hessian_times(search)
            curvature = np.vdot(search, product).real
            if curvature <= 0:
                break
            step += energy / curvature * search
            residual -= energy / curvature * product
            preconditioned = self._precondition(residual)
            energy, previous = np.vdot(residual, preconditioned).real, energy
            search = preconditioned + energy / previous * search
        return None


def _flat(point: Point) -> bool:
    """Whether Φ is level enough for an error in the gradient's own norm to be small in every direction."""
    levels = np.einsum("nii->ni", point.density).real
    return bool(levels.max() < 100 * levels.min())


def _inverse_hessian(point: Point) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of the Hessian on the coefficients that keep LB Hermitian."""
    bank, shape, dtype = point.nodes.bank, point.L.shape, point.L.dtype
    rows = point.hessian_root()
    # The two parts of a complex coefficient share a scale, as one of them alone may have no effect.
    energies = np.einsum("ij,ij->j", rows, rows).reshape(point.L.size, -1)
    scale = np.repeat(energies.sum(axis=1) ** -0.5, energies.shape[1])
    rows *= scale
    # The forbidden directions get unit curvature, and are then taken out by a Schur complement.
    normals = np.linalg.qr(scale[:, None] * _forbidden(bank.B, point.nodes.real))[0]
    factor, failed = linalg.lapack.dpotrf((rows.T @ rows + normals @ normals.T).T, overwrite_a=True)
    if failed or factor.diagonal().min() < _SMALLEST_PIVOT:
        factor = np.asfortranarray(np.linalg.qr(np.vstack([rows, normals.T]), mode="r"))
    barred = np.linalg.qr(linalg.blas.dtrsm(1.0, factor, normals, trans_a=True))[0]

    def solve(gradient: np.ndarray) -> np.ndarray:
        half = linalg.blas.dtrsv(factor, scale * gradient.view(float).ravel(), trans=True)
        step = scale * linalg.blas.dtrsv(factor, half - barred @ (half @ barred))
        return bank.constrain(step.view(dtype).reshape(shape))

    return solve


def _forbidden(B: np.ndarray, real: bool) -> np.ndarray:
    """Columns that span the matrices SB* with S skew-Hermitian, as real vectors."""
    m = B.shape[1]
    units = np.eye(m * m).reshape(m, m, m, m)
    skew = (units - units.swapaxes(2, 3))[np.triu_indices(m, 1)]
    if not real:
        skew = np.concatenate([skew, 1j * (units + units.swapaxes(2, 3))[np.triu_indices(m)]])
    return (skew @ adjoint(B)).reshape(len(skew), B.size).view(float).T


class Stride(NamedTuple):
    length: float  # as a multiple of the Newton step
    change: float  # the largest relative change of Q at a node, on a log scale


def stride(point: Point, step: np.ndarray, slope: float) -> Stride:
    """How far to go along a step on which J falls at the rate `slope`.

    With μ the eigenvalues of the relative change of Q, J is Σ c / (1 + tμ) plus a linear term,
    so its minimum along the step needs no further matrix work.
    """
    change = point.change(step)
    size = float(np.sqrt(np.einsum("nij,nji->n", change, change).real.max()))
    if size < _SMALL_CHANGE:
        return Stride(1.0, size)
    rates, axes = np.linalg.eigh(change)
    loads = point.nodes.weights[:, None] * np.sum(np.abs(adjoint(axes) @ point.load) ** 2, axis=2)
    rates, loads = rates.ravel(), loads.ravel()
    longest = 1 / max(-rates.min() / _MAX_SHRINK, rates.max() / _MAX_GROWTH)
    lengths = np.geomspace(min(longest, 1) / 8, longest, 48)
    moves = lengths[:, None] * rates
    slopes = slope + (moves * (2 + moves) / (1 + moves) ** 2) @ (loads * rates)
    length = float(np.interp(0, np.append(slope, slopes), np.append(0, lengths)))
    return Stride(length, float(np.abs(np.log1p(length * rates)).max()))
