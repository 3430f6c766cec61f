"""Discrete-time linear systems C (zI − A)⁻¹ B + D, and the few operations on them that we need."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

EPS = float(np.finfo(float).eps)

# Rows of a back-substitution that share one matrix product.
_PANEL = 12
# Complex numbers held at once while a response is evaluated.
_WORKSPACE = 1 << 17
# 2⁶⁴ terms outlast any pole that a double can tell from the circle.
_MAX_DOUBLINGS = 64


class System(NamedTuple):
    """A state-space model. Its order may be 0."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def is_real(self) -> bool:
        return not any(np.iscomplexobj(matrix) for matrix in self)


def constant(gain: np.ndarray) -> System:
    outputs, inputs = gain.shape
    return System(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), gain)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def hermitian(matrices: np.ndarray) -> np.ndarray:
    return (matrices + adjoint(matrices)) / 2


def transpose(system: System) -> System:
    return System(system.A.T, system.C.T, system.B.T, system.D.T)


def inverse(system: System) -> System:
    A, B, C, D = system
    gain = np.linalg.inv(D)
    return System(A - B @ gain @ C, B @ gain, -gain @ C, gain)


def series(first: System, second: System) -> System:
    """second(z) first(z): the signal passes `first`, then `second`. The states of `first` lead."""
    if not first.order:
        return System(second.A, second.B @ first.D, second.C, second.D @ first.D)
    A = np.block([[first.A, np.zeros((first.order, second.order))], [second.B @ first.C, second.A]])
    B = np.vstack([first.B, second.B @ first.D])
    return System(A, B, np.hstack([second.D @ first.C, second.C]), second.D @ first.D)


def schur(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An upper triangular T and a unitary U with A = U T U*."""
    if not len(A):
        return A.astype(complex), A.astype(complex)
    # A cascade is block lower triangular. Reversed, it keeps its repeated poles exactly.
    T, U = linalg.schur(A[::-1, ::-1], check_finite=False)
    if not np.iscomplexobj(T):
        T, U = linalg.rsf2csf(T, U, check_finite=False)
    return T, np.ascontiguousarray(U[::-1])


def triangular(system: System) -> System:
    """The same transfer function with an upper triangular A, which `response` takes as it is."""
    if system.order < 2 or not np.tril(system.A, -1).any():
        return system
    T, U = schur(system.A)
    return System(T, adjoint(U) @ system.B, system.C @ U, system.D)


def response(system: System, theta: np.ndarray) -> np.ndarray:
    """The transfer function at z = exp(iθ), with shape (len(theta), outputs, inputs)."""
    outputs, inputs = system.D.shape
    if outputs < inputs:
        return response(transpose(system), theta).swapaxes(1, 2)
    z = np.exp(1j * np.ravel(theta))
    values = np.empty((len(z), outputs, inputs), complex)
    values[:] = system.D
    if system.order:
        T, B, C, _ = triangular(system)
        chunk = max(64, _WORKSPACE // (system.order * inputs))
        for at in range(0, len(z), chunk):
            states = _back_substitute(T, B, z[at : at + chunk])
            values[at : at + chunk] += (C @ states).reshape(outputs, inputs, -1).transpose(2, 0, 1)
    return values


def _back_substitute(T: np.ndarray, B: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(zI − T)⁻¹ B for every z, with shape (order, inputs × len(z))."""
    order, inputs = B.shape
    gains = 1 / (z - T.diagonal()[:, None])
    states = np.empty((order, inputs, len(z)), complex)
    states[:] = B[:, :, None]
    rows = states.reshape(order, -1)
    for end in range(order, 0, -_PANEL):
        begin = max(end - _PANEL, 0)
        if end < order:
            rows[begin:end] += T[begin:end, end:] @ rows[end:]
        states[end - 1] *= gains[end - 1]
        for i in range(end - 2, begin - 1, -1):
            rows[i] += T[i, i + 1 : end] @ rows[i + 1 : end]
            states[i] *= gains[i]
    return rows


def gramian_root(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Solve P = A P A* + B B* for a square R with P = R R*, by Hammarling's method.

    P is never formed, so R resolves directions twice as many digits down.
    """
    order = len(A)
    T, U = schur(A)
    inputs = adjoint(U) @ B
    root = np.zeros((order, order), complex)
    for i in reversed(range(order)):
        pole, drive = T[i, i], np.linalg.norm(inputs[i])
        if drive == 0:
            continue
        leak = np.sqrt((1 - abs(pole)) * (1 + abs(pole)))
        root[i, i] = drive / leak
        if i == 0:
            break
        direction = inputs[i] / drive
        along = inputs[:i] @ direction.conj()
        coupling = T[:i, i] * root[i, i]
        shifted = -pole.conjugate() * T[:i, :i]
        shifted.flat[:: i + 1] += 1
        column = linalg.blas.ztrsv(shifted, pole.conjugate() * coupling + leak * along)
        root[:i, i] = column
        remainder = leak * (T[:i, :i] @ column + coupling) - pole * along
        inputs[:i] += np.outer(remainder - along, direction)
    root = U @ root
    if np.iscomplexobj(A) or np.iscomplexobj(B):
        return root
    return np.transpose(np.linalg.qr(np.vstack([root.real.T, root.imag.T]), mode="r"))


def lyapunov(A: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Solve P = A P A* + drive by Smith's doubling, for one drive or a stack. A must be stable."""
    # scipy's solve_discrete_lyapunov is as accurate, but takes no stack, and up to 2.5 times as long.
    P, power = drive, A
    for doublings in range(1, _MAX_DOUBLINGS + 1):
        P = P + power @ P @ adjoint(power)
        power = power @ power
        # A state in a small unit may be reached late, so the first len(A) terms always count.
        if 2**doublings >= len(A) and np.vdot(power, power).real < EPS / 16:
            break
    return P


def output_normal(system: System) -> System:
    """A minimal realisation with A*A + C*C = I. States that rounding hides are dropped."""
    A, B, C, D = system
    if not system.order:
        return system
    reach, observe = gramian_root(A, B), gramian_root(adjoint(A), adjoint(C))
    left, hankel, right = np.linalg.svd(adjoint(observe) @ reach)
    noise = EPS * max(np.linalg.norm(observe) * np.linalg.norm(reach), np.linalg.norm(D))
    order = int(np.sum(hankel > 10 * noise))
    into = adjoint(observe @ left[:, :order])
    back = reach @ adjoint(right[:order]) / hankel[:order]
    # The weak states come last, so mending their orthogonality leaves the strong ones alone.
    columns, triangle = np.linalg.qr(np.vstack([into @ A @ back, C @ back]))
    columns = columns * np.sign(triangle.diagonal().real)
    return System(columns[:order], into @ B, columns[order:], D)


def left_factor(right: System) -> System:
    """A stable W with W W* = H* H, for a stable H (the paper's Lemma VI.5)."""
    A, B, C, D = output_normal(right)
    order = len(A)
    complement = np.linalg.qr(np.vstack([A, C]), mode="complete")[0][:, order:]
    mix = adjoint(np.vstack([B, D]))
    return System(A, complement[:order], mix @ np.vstack([A, C]), mix @ complement)


def right_factor(left: System) -> System:
    """A stable H with H* H = W W*, for a stable W."""
    return transpose(left_factor(transpose(left)))
