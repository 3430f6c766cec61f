"""The filter bank G = (zI − A)⁻¹B in input-normal form, AA* + BB* = I."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from spectrad.approximation.systems import System, adjoint, hermitian, lyapunov, response, triangular

# Poles this close to real, or to each other's conjugate, are taken to be so.
_CONJUGATE_TOLERANCE = 1e-12


def cascade(poles: Sequence[complex] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The input-normal one-channel bank (A, B) with these poles: lossless sections in the order given.

    It is real if the poles are closed under conjugation; a pair then stands at its first member's
    place. A pole at 0 is a plain delay.
    """
    values = [complex(pole) for pole in np.ravel(poles)]
    sections = _real_sections(values) or [_first_order(pole) for pole in values]
    order = len(values)
    # Rows are the next states and, last, the signal that leaves the sections so far.
    rows = np.zeros((order + 1, order + 1), np.result_type(float, *sections))
    rows[-1, -1] = 1
    at = 0
    for section in sections:
        end = at + len(section) - 1
        passed = np.outer(section[:, -1], rows[-1])
        passed[:, at:end] = section[:, :-1]
        rows[at:end], rows[-1] = passed[:-1], passed[-1]
        at = end
    return rows[:-1, :-1].copy(), rows[:-1, -1:].copy()


def _real_sections(poles: list[complex]) -> list[np.ndarray] | None:
    sections, waiting = [], list(poles)
    while waiting:
        pole = waiting.pop(0)
        if abs(pole.imag) <= _CONJUGATE_TOLERANCE:
            sections.append(_first_order(pole.real))
            continue
        partners = [other for other in waiting if abs(other - pole.conjugate()) <= _CONJUGATE_TOLERANCE]
        if not partners:
            return None
        waiting.remove(partners[0])
        sections.append(_second_order(pole))
    return sections


def _first_order(pole: complex) -> np.ndarray:
    leak = np.sqrt((1 - abs(pole)) * (1 + abs(pole)))
    return np.array([[pole, leak], [leak, -pole.conjugate()]])


def _second_order(pole: complex) -> np.ndarray:
    """The orthogonal [[A, B], [C, D]] of a normalised lattice with poles `pole` and its conjugate."""
    radius = abs(pole)
    outer = radius**2
    inner = -2 * pole.real / (1 + outer)
    inner_leak = abs(1 - pole) * abs(1 + pole) / (1 + outer)
    outer_leak = np.sqrt((1 - radius) * (1 + radius) * (1 + outer))
    return np.array(
        [
            [-inner, inner_leak, 0],
            [-outer * inner_leak, -outer * inner, outer_leak],
            [outer_leak * inner_leak, outer_leak * inner, outer],
        ]
    )


def repeated_part(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """(a, b, m) if (A, B) is the one-channel bank (a, b) on each of m channels, else (A, B, 1)."""
    m = B.shape[1]
    a, b, identity = A[::m, ::m], B[::m, :1], np.eye(m)
    if np.array_equal(A, np.kron(a, identity)) and np.array_equal(B, np.kron(b, identity)):
        return a, b, m
    return A, B, 1


class Bank:
    """An input-normal bank, and the coordinates in which the dual problem is solved.

    With F = zG − B/2, every G*ΛG equals LF + (LF)* for exactly one m × n matrix L with LB Hermitian.
    These *coefficients* L have none of the redundancy of Λ.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        self.A, self.B = A, B
        self.order, self.channels = B.shape
        self.identity = np.eye(self.channels)
        # One scalar bank on every channel is evaluated once.
        a, b, self.copies = repeated_part(A, B)
        self._basis = triangular(System(a, b, a, b / 2))
        self.poles = self._basis.A.diagonal()
        self._left_inverse = np.linalg.pinv(B)
        gains, self._axes = np.linalg.eigh(adjoint(B) @ B)
        self._gain_sums = gains[:, None] + gains

    def basis(self, theta: np.ndarray) -> np.ndarray:
        """F, with shape (n, len(theta), m)."""
        values = response(self._basis, theta).transpose(1, 0, 2)
        if self.copies == 1:
            return np.ascontiguousarray(values)
        spread = np.zeros((len(values), self.channels, len(theta), self.channels), complex)
        for channel in range(self.channels):
            spread[:, channel, :, channel] = values[:, :, 0]
        return spread.reshape(self.order, len(theta), self.channels)

    def combine(self, L: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """LF, with shape (len(theta), m, m)."""
        A, B, C, D = self._basis
        m = self.channels
        if self.copies > 1:
            L = L.reshape(m, -1, m).swapaxes(1, 2).reshape(m * m, -1)
        return response(System(A, B, L @ C, L @ D), theta).reshape(-1, m, m)

    def constrain(self, L: np.ndarray) -> np.ndarray:
        """The nearest matrix to L whose product with B is Hermitian."""
        product = L @ self.B
        skew = product - adjoint(product)
        if self.copies == self.channels:
            return L - (skew / self._gain_sums) @ adjoint(self.B)
        axes = self._axes
        return L - axes @ (adjoint(axes) @ skew @ axes / self._gain_sums) @ adjoint(self.B @ axes)

    def multiplier(self, L: np.ndarray) -> np.ndarray:
        """A Hermitian Λ with G*ΛG = LF + (LF)*, namely P − A*PA where B*P = L."""
        half = adjoint(self._left_inverse) @ (L - L @ self.B @ self._left_inverse / 2)
        P = half + adjoint(half)
        return hermitian(P - adjoint(self.A) @ P @ self.A)

    def coefficients(self, multiplier: np.ndarray) -> np.ndarray:
        """L = B*P, where P = A*PA + Λ."""
        return self.constrain(adjoint(self.B) @ lyapunov(adjoint(self.A), multiplier))

    def moments(self, sigma: np.ndarray) -> np.ndarray:
        """The m × n matrix K with tr(ΛΣ) = Re tr(L K*) for every Λ, given a feasible Σ."""
        half = self._left_inverse @ (sigma - self.A @ sigma @ adjoint(self.A))
        return self.constrain(2 * half - half @ self.B @ self._left_inverse)


def prepared(A: np.ndarray, B: np.ndarray) -> Bank:
    """The Bank of (A, B). A stream asks for the same one at every solve, so the last few are kept."""
    dtype = np.result_type(float, A, B)
    return _prepared(np.hstack([A, B], dtype=dtype).tobytes(), len(A), dtype)


@lru_cache(maxsize=8)
def _prepared(data: bytes, order: int, dtype: np.dtype) -> Bank:
    both = np.frombuffer(data, dtype).reshape(order, -1)
    return Bank(both[:, :order].copy(), both[:, order:].copy())
