"""Checks on what a caller passes to the public functions. Each failure is a ValueError that names it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectrad.approximation.systems import EPS, System, adjoint, constant, hermitian, response
from spectrad.errors import InputError

# Asymmetry up to this share of the largest entry is rounding.
_ASYMMETRY = 1e-8
# A factor that has lost rank at each of these unremarkable angles has lost it everywhere.
_PROBES = np.array([0.7, 1.9, -2.6])


def matrix(name: str, value: ArrayLike, shape: tuple[int, int] | None = None) -> np.ndarray:
    """A finite 2-D array of doubles, complex only if it has an imaginary part."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a matrix of numbers, got rows of unequal length") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a matrix of numbers, got {type(value).__name__}")
    given = array.shape
    if array.ndim < 2:
        array = array.reshape(shape if shape and array.size == max(shape) * min(*shape, 1) else (-1, 1))
    if array.ndim != 2 or (shape and array.shape != shape):
        raise InputError(f"{name} must have {f'shape {shape}' if shape else 'two axes'}, got shape {given}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(complex) if array.dtype.kind == "c" and array.imag.any() else array.real.astype(float)


def hermitian_matrix(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = matrix(name, value, (size, size))
    if not is_hermitian(array):
        raise InputError(f"{name} must be Hermitian (symmetric, if real)")
    return hermitian(array)


def is_hermitian(array: np.ndarray) -> bool:
    return bool(np.abs(array - adjoint(array)).max() <= _ASYMMETRY * np.abs(array).max())


def stable_pair(A: ArrayLike, B: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    A, B = _stable("A", A), matrix("B", B)
    if len(B) != len(A) or not B.size:
        raise InputError(f"B must have shape ({len(A)}, m), a row for each state of A, got shape {B.shape}")
    return A, B


def prior_factor(prior: Any, channels: int) -> System:
    """W with Ψ = WW*, from a constant Ψ or from W's own (A, B, C, D)."""
    if not _is_factor(prior):
        try:
            return constant(np.linalg.cholesky(hermitian_matrix("prior", prior, channels)))
        except np.linalg.LinAlgError:
            raise InputError("prior must be positive definite") from None
    A, D = _stable("the prior's A", prior[0]), matrix("the prior's D", prior[3])
    if len(D) != channels or D.shape[1] < channels:
        raise InputError(
            f"the prior's D must have shape ({channels}, {channels}), or more columns, got shape {D.shape}"
        )
    B = matrix("the prior's B", prior[1], (len(A), D.shape[1]))
    factor = System(A, B, matrix("the prior's C", prior[2], (channels, len(A))), D)
    values = response(factor, _PROBES)
    levels = np.linalg.norm(values, axis=2, keepdims=True)
    if (np.linalg.matrix_rank(values / np.where(levels > 0, levels, 1)) < channels).all():
        raise InputError("prior must be positive definite, but its factor is singular at every frequency")
    return factor


def _is_factor(prior: Any) -> bool:
    """Four rows of four numbers are a constant matrix. Any other four things are (A, B, C, D)."""
    if not isinstance(prior, tuple | list) or len(prior) != 4:
        return False
    return any(np.shape(np.asarray(part, object)) != (4,) for part in prior)


def _stable(name: str, value: ArrayLike) -> np.ndarray:
    A = matrix(name, value)
    if not A.size:
        return np.zeros((0, 0))
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{name} must be square, got shape {np.shape(value)}")
    radius = np.abs(np.linalg.eigvals(A)).max()
    # Rounding can put an eigenvalue that is on the circle just inside it.
    if radius > 1 - 64 * EPS:
        raise InputError(f"{name} must be stable, but has an eigenvalue of modulus {radius:.6g}")
    return A
