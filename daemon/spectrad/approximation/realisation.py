"""The change from a caller's (A, B) to the input-normal coordinates in which everything is computed."""

import numpy as np

from spectrad.approximation.bank import repeated_part
from spectrad.approximation.systems import EPS, adjoint, gramian_root, hermitian, lyapunov
from spectrad.errors import InputError

# A bank this close to input-normal is used as it is.
_ALREADY_NORMAL = 1e-13
# Past this condition of the Gramian's root, a covariance in doubles says nothing of the weakest state.
_WORST_CONDITION = EPS**-0.5

_UNREACHABLE = (
    "(A, B) must be reachable, but the input misses a combination of the states, or reaches it too weakly "
    "for double precision"
)


class Realisation:
    """An input-normal (A, B) whose state x gives the caller's as `root` @ x."""

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        a, b, copies = repeated_part(A, B)
        self.A, self.B, self.root, self.inverse = (np.kron(part, np.eye(copies)) for part in _normalise(a, b))
        # The size of each of the caller's states under white noise.
        self.units = np.linalg.norm(self.root, axis=1)
        gains = np.linalg.norm(self.B, axis=0)
        if not gains.all() or np.linalg.matrix_rank(self.B / gains) < B.shape[1]:
            raise InputError(f"B must have full column rank, but its {B.shape[1]} columns are dependent")

    def covariance_in(self, sigma: np.ndarray) -> np.ndarray:
        return hermitian(self.inverse @ sigma @ adjoint(self.inverse))

    def covariance_out(self, sigma: np.ndarray) -> np.ndarray:
        return hermitian(self.root @ sigma @ adjoint(self.root))

    def multiplier_in(self, multiplier: np.ndarray) -> np.ndarray:
        return hermitian(adjoint(self.root) @ multiplier @ self.root)

    def multiplier_out(self, multiplier: np.ndarray) -> np.ndarray:
        return hermitian(adjoint(self.inverse) @ multiplier @ self.inverse)


def _normalise(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, ...]:
    """(R⁻¹AR, R⁻¹B, R, R⁻¹), where RR* is the Gramian."""
    identity = np.eye(len(A))
    if np.abs(A @ adjoint(A) + B @ adjoint(B) - identity).max() < _ALREADY_NORMAL:
        return A, B, identity, identity
    # Powers of two take the states' units out exactly, so that they do not count as ill conditioning.
    variances = np.abs(lyapunov(A, B @ adjoint(B)).diagonal())
    if not (np.isfinite(variances) & (variances > 0)).all():
        raise InputError(_UNREACHABLE)
    units = np.exp2(np.round(np.log2(variances) / 2))[:, None]
    A, B = A / units * units.T, B / units
    root = gramian_root(A, B)
    gains = np.linalg.svd(root, compute_uv=False)
    if gains[0] >= _WORST_CONDITION * gains[-1]:
        raise InputError(_UNREACHABLE)
    normal = np.linalg.solve(root, A @ root), np.linalg.solve(root, B)
    return *normal, units * root, np.linalg.inv(root) / units.T
