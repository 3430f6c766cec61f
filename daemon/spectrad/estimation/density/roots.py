"""Solve det E(z) = 0 for a predictor's poles, and find their eigenvectors.

Here E = I − Σ Kⱼ gⱼ(z), and g = (zI − a)⁻¹b is one channel's cascade.
E is only m × m. So from the last solve's poles, Aberth's iteration is far cheaper than an eigenproblem.
"""

import numpy as np

from spectrad.estimation.density.predictor import Predictor, powers, shared_bank, triangular_bank

# Below this order the eigenproblem is the cheaper.
_MIN_ORDER = 56
# The iteration converges cubically from a good start. One that needs more is left to the eigenproblem.
_MAX_SWEEPS = 14
# A step of this share of the distance to the next pole leaves an error of about its square.
_SETTLED = 1e-5
# So a smaller imaginary part is the error of the iteration, and the pole is real.
_ON_AXIS = _SETTLED**2
# The start is turned off the real axis, so that two real poles can become a complex pair, and the reverse.
_NUDGE = np.exp(2e-3j)


def find_poles(predictor: Predictor, earlier: np.ndarray | None = None) -> np.ndarray:
    order = predictor.coefficients.shape[1]
    if earlier is not None and len(earlier) == order >= _MIN_ORDER:
        with np.errstate(all="ignore"):
            poles = _aberth(predictor, earlier * _NUDGE)
        if poles is not None:
            real = np.isrealobj(predictor.coefficients) & (np.abs(poles.imag) < _ON_AXIS)
            return np.where(real, poles.real, poles)
    return np.linalg.eigvals(predictor.system().A).astype(complex)


def _aberth(predictor: Predictor, poles: np.ndarray) -> np.ndarray | None:
    """Aberth's iteration, zᵢ −= 1 / (p′/p (zᵢ) − Σⱼ 1 / (zᵢ − zⱼ)). None if it does not settle.

    The sum makes the estimates repel one another, so no two settle on the same zero.
    """
    moving = np.arange(len(poles))
    for _ in range(_MAX_SWEEPS):
        z = poles[moving]
        # In real numbers, since complex quotients and moduli are slow.
        across, up = z.real[:, None] - poles.real, z.imag[:, None] - poles.imag
        squares = across * across + up * up
        squares[np.arange(len(moving)), moving] = np.inf
        nearness = 1 / squares
        repulsion = np.vecdot(across, nearness) - 1j * np.vecdot(up, nearness)
        try:
            steps = 1 / (_log_slope(predictor, z) - repulsion)
        except np.linalg.LinAlgError:
            return None
        poles[moving] = z - steps
        moving = moving[~(np.abs(steps) ** 2 * nearness.max(axis=1) < _SETTLED**2)]
        if not len(moving):
            return poles
    return None


def _log_slope(predictor: Predictor, z: np.ndarray) -> np.ndarray:
    """The derivative of the log of the characteristic polynomial."""
    m, (states, slopes) = len(predictor.noise), state_values(predictor, z)
    whitener, change = np.eye(m) - predictor.predict(states), predictor.predict(slopes)
    open_loop = predictor.lags / z
    if predictor.poles:
        open_loop += (1 / (z[:, None] - np.array(predictor.poles))).sum(axis=1)
    return m * open_loop - np.linalg.solve(whitener, change).trace(axis1=1, axis2=2)


def state_values(predictor: Predictor, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g(z) and its derivative, each (states, len(z))."""
    lags = predictor.lags
    delays = powers(1 / z, lags + 1)
    delays, slopes = delays[:-1], np.arange(0.0, -lags - 1, -1)[:, None] * delays[1:]
    if not predictor.poles:
        return delays[1:], slopes[1:]
    T, b, U, _ = triangular_bank(predictor.poles)
    bank, bank_slope = np.zeros((2, len(T), len(z)), complex)
    for i in reversed(range(len(T))):
        bank[i] = (b[i, 0] + T[i, i + 1 :] @ bank[i + 1 :]) / (z - T[i, i])
        bank_slope[i] = (T[i, i + 1 :] @ bank_slope[i + 1 :] - bank[i]) / (z - T[i, i])
    behind = U @ (bank_slope * delays[-1] + bank * slopes[-1])
    return np.vstack([delays[1:], U @ bank * delays[-1]]), np.vstack([slopes[1:], behind])


def find_eigenvectors(predictor: Predictor, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The poles after one Newton step, their left eigenvectors as rows, and their shapes in the channels."""
    m, lags = len(predictor.noise), predictor.lags
    states, slopes = state_values(predictor, poles)
    whitener = np.eye(m) - predictor.predict(states)
    left, _, right = np.linalg.svd(whitener)
    left, right = left[:, :, -1].conj(), right[:, -1].conj()
    scales = -np.einsum("fi,fij,fj->f", left, predictor.predict(slopes), right)
    poles = poles - np.einsum("fi,fij,fj->f", left, whitener, right) / scales

    # rows (λI − a ⊗ I) = left K, solved from the far end of the cascade.
    rows = ((left / scales[:, None]) @ predictor.coefficients).reshape(len(poles), -1, m)
    if predictor.poles:
        a, b = shared_bank(predictor.poles, 1)
        rows[:, lags:] = np.linalg.solve(poles[:, None, None] * np.eye(len(a)) - a.T, rows[:, lags:])
    carried = b[:, 0] @ rows[:, lags:] if predictor.poles else 0
    for lag in reversed(range(lags)):
        rows[:, lag] = carried = (rows[:, lag] + carried) / poles[:, None]
    return poles, rows.reshape(len(poles), -1), right
