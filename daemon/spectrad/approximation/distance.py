"""The Hellinger distance between two matrix spectra."""

import numpy as np
from numpy.typing import ArrayLike

from spectrad.approximation.systems import adjoint
from spectrad.errors import InputError

# Asymmetry or a negative eigenvalue up to this share of the largest entry is rounding, float32's included.
_ROUNDING = 1e-5


def hellinger_distance(phi: ArrayLike, psi: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The root of min ∫ ‖W_Φ − W_Ψ‖² over all square factors of Φ and Ψ.

    This is the multivariate Hellinger distance of Ramponi, Ferrante and Pavon, section IV.

    Parameters
    ----------
    phi, psi : F × m × m, or F for one channel
        Positive semidefinite matrices at the same F frequencies.
    weights : F, optional
        The integral is the sum with these weights, by default 1/F each.

    Returns
    -------
    float
        The distance, in the unit of the signal. For one channel it is the root of ∫ (√Φ − √Ψ)².

    Examples
    --------
    >>> hellinger_distance([9, 9], [1, 1])
    2.0
    """
    first, second = _roots("phi", phi), _roots("psi", psi)
    if first.shape != second.shape:
        raise InputError(f"phi and psi must have one shape, got {first.shape} and {second.shape}")
    count = len(first)
    shares = np.full(count, 1 / count) if weights is None else np.asarray(weights, float)
    if shares.shape != (count,):
        raise InputError(f"weights must have shape ({count},), got {shares.shape}")
    if not (np.isfinite(shares) & (shares >= 0)).all():
        raise InputError("weights must be finite and not negative")
    # Rotating one factor onto the other, unlike the trace formula, stays accurate for close spectra.
    left, _, right = np.linalg.svd(adjoint(second) @ first)
    gap = first - second @ left @ right
    return float(np.sqrt(shares @ np.sum(np.abs(gap) ** 2, axis=(1, 2))))


def _roots(name: str, spectrum: ArrayLike) -> np.ndarray:
    values = np.asarray(spectrum)
    if values.ndim == 1:
        values = values[:, None, None]
    if values.ndim != 3 or values.shape[1] != values.shape[2] or not values.size:
        raise InputError(f"{name} must have shape (F, m, m) or (F,), got {np.shape(spectrum)}")
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite numbers")
    values = values.astype(np.result_type(values, float))
    slack = _ROUNDING * np.abs(values).max()
    powers, axes = np.linalg.eigh(values)
    if np.abs(values - adjoint(values)).max() > slack or powers.min() < -slack:
        raise InputError(f"{name} must be Hermitian and positive semidefinite at every frequency")
    return axes * np.sqrt(powers.clip(0))[:, None, :]
