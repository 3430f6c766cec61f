"""Range Γ: the matrices ∫ GΦG*, which are the Σ with Σ − AΣA* = BH + H*B* for some H.

See Ramponi, Ferrante and Pavon, section III.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from spectrad.approximation.arguments import hermitian_matrix, is_hermitian, matrix, stable_pair
from spectrad.approximation.realisation import Realisation
from spectrad.approximation.systems import adjoint, hermitian, lyapunov
from spectrad.errors import InputError

# A covariance further from Range Γ, relative to its norm, cannot be met to the promised 1e-7.
_TOLERANCE = 5e-8
# A correction this small needs no search for a smaller one.
_NEGLIGIBLE = 1e-10


def is_feasible(A: ArrayLike, B: ArrayLike, sigma: ArrayLike) -> bool:
    """Whether some positive spectrum Φ has ∫ GΦG* = `sigma`, where G = (zI − A)⁻¹B.

    Parameters
    ----------
    A, B : n × n and n × m
        The filter bank. One that is not stable and reachable raises ValueError.
    sigma : n × n
        A covariance of the bank's state.

    Returns
    -------
    bool
        True if `sigma` is positive definite and in Range Γ, up to rounding.

    Examples
    --------
    Two delays of one stationary signal must have the same variance:

    >>> A, B = [[0, 1], [0, 0]], [[0], [1]]
    >>> is_feasible(A, B, [[2, 1], [1, 2]]), is_feasible(A, B, [[3, 1], [1, 2]])
    (True, False)
    """
    bank = Realisation(*stable_pair(A, B))
    sigma = matrix("sigma", sigma, bank.A.shape)
    if not is_hermitian(sigma):
        return False
    try:
        feasible_covariance(bank, hermitian(sigma))
    except Infeasible:
        return False
    return True


def project(A: ArrayLike, B: ArrayLike, sigma: ArrayLike) -> np.ndarray:
    """The matrix in Range Γ nearest to the Hermitian `sigma`, in the Frobenius norm.

    Parameters
    ----------
    A, B : n × n and n × m
        The filter bank G = (zI − A)⁻¹B, stable and reachable.
    sigma : n × n
        A Hermitian matrix, such as a sample covariance of the bank's state.

    Returns
    -------
    n × n array
        It need not be positive definite, even if `sigma` is: ask `is_feasible`.

    Examples
    --------
    >>> project([[0, 1], [0, 0]], [[0], [1]], [[3, 1], [1, 2]]).round(6).tolist()
    [[2.5, 1.0], [1.0, 2.5]]
    """
    bank = Realisation(*stable_pair(A, B))
    return bank.covariance_out(_nearest(bank, bank.root, hermitian_matrix("sigma", sigma, len(bank.A))))


class Infeasible(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"sigma is infeasible: {reason}")


def feasible_covariance(bank: Realisation, sigma: np.ndarray) -> np.ndarray:
    """The caller's Σ in input-normal coordinates, cleared of the rounding that puts it off Range Γ."""
    if not _is_positive(sigma):
        raise Infeasible("it is not positive definite")
    # Distances are taken with every state in its own unit, so that small ones count.
    root, levelled = bank.root / bank.units[:, None], sigma / np.outer(bank.units, bank.units)

    def distance(candidate: np.ndarray) -> float:
        return float(linalg.norm((root @ candidate @ adjoint(root) - levelled).ravel())) / size

    size = float(linalg.norm(levelled.ravel()))
    normal = bank.covariance_in(sigma)
    unseen = linalg.null_space(adjoint(bank.B / np.linalg.norm(bank.B, axis=0)))
    defect = adjoint(unseen) @ (normal - bank.A @ normal @ adjoint(bank.A)) @ unseen
    normal = hermitian(normal - lyapunov(bank.A, unseen @ defect @ adjoint(unseen)))
    if distance(normal) > _NEGLIGIBLE:
        # In an ill-conditioned realisation, that quick correction moves rounding into the strong states.
        normal = _nearest(bank, root, levelled)
    if distance(normal) > _TOLERANCE:
        raise Infeasible(
            f"it is {distance(normal):.2g} of its norm away from Range Γ, so no spectrum gives this bank "
            "that covariance; project(A, B, sigma) is the nearest matrix in the range"
        )
    if not _is_positive(normal):
        raise Infeasible("it is not positive definite to working precision")
    return normal


def generators(A: np.ndarray, B: np.ndarray, real: bool) -> np.ndarray:
    """A basis of Range Γ over the reals, as a stack. If `real`, of its real symmetric members only."""
    order, channels = B.shape
    # In axes that start with the range of B, BH + H*B* is any Hermitian matrix whose last block is zero.
    axes = np.linalg.qr(B, mode="complete")[0].T
    first, second = np.triu_indices(channels, 0, order)
    halves = axes[first, :, None] * axes[second, None].conj()
    if not real:
        halves = np.concatenate([halves, 1j * halves[first != second]])
    return lyapunov(A, halves + adjoint(halves))


def as_vectors(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices as real vectors with the same inner products."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def _nearest(bank: Realisation, root: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The X in the input-normal bank's Range Γ for which root X root* is nearest to `sigma`."""
    basis = generators(bank.A, bank.B, real=not (np.iscomplexobj(root) or np.iscomplexobj(sigma)))
    images = as_vectors(root @ basis @ adjoint(root))
    sizes = np.linalg.norm(images, axis=1)
    shares = linalg.lstsq((images / sizes[:, None]).T, as_vectors(sigma), lapack_driver="gelsy")[0]
    return hermitian(np.tensordot(shares / sizes, basis, axes=1))


def _is_positive(sigma: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        return False
    return True
