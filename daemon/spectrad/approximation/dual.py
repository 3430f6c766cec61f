"""The dual functional and its derivatives, as sums over quadrature nodes.

J(Λ) = tr ∫ R*Q⁻¹R + tr ΛΣ − μ ∫ log det Q. With no barrier (μ = 0), this is the functional
of Ramponi, Ferrante and Pavon, sections IV and V.
"""

from functools import cached_property

import numpy as np

from spectrad.approximation.nodes import Nodes
from spectrad.approximation.problem import denominator
from spectrad.approximation.systems import adjoint


class Point:
    """The functional around one Λ, given by its coefficients L, with μ = `barrier`.

    Along a change M of G*ΛG, the second derivative of J is tr ∫ S M (2Φ + μS) M, where the `metric` S is
    VQ⁻¹V*.
    """

    def __init__(self, nodes: Nodes, L: np.ndarray, barrier: float = 0.0) -> None:
        self.nodes, self.L, self.barrier = nodes, L, barrier
        V, R = nodes.V, nodes.R
        self.Q = denominator(nodes.combine(L), V)
        inverse = np.linalg.inv(self.Q)
        self.root = V @ inverse if V is not None else inverse if R is None else inverse @ R
        self.metric = inverse if V is None else self.root @ adjoint(V)
        self.density = self.root @ adjoint(self.root)
        self._curving = self.density + barrier / 2 * self.metric if barrier else self.density

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The frame T = VC⁻* and the load C⁻¹R, where Q = CC*. Raises LinAlgError unless Q is positive.

        A change M of G*ΛG changes Q by the share T*MT of itself.
        """
        V, R = self.nodes.V, self.nodes.R
        unwind = np.linalg.inv(np.linalg.cholesky(self.Q))
        return adjoint(unwind) if V is None else V @ adjoint(unwind), unwind if R is None else unwind @ R

    def value(self, target: np.ndarray) -> float:
        """J, for the Σ with moments `target`."""
        integrand = np.sum(np.abs(self.factors[1]) ** 2, axis=(1, 2))
        if self.barrier:
            integrand -= self.barrier * np.linalg.slogdet(self.Q)[1]
        return float(self.nodes.weights @ integrand + np.vdot(target, self.L).real)

    def gradient(self, target: np.ndarray) -> np.ndarray:
        density = self.density + self.barrier * self.metric if self.barrier else self.density
        return target - self.nodes.moments(density)

    def covariance(self, whiten: np.ndarray) -> np.ndarray:
        """∫ GΦG* in the coordinates `whiten` x. They are changed before squaring, to keep weak directions."""
        nodes = self.nodes
        states = (nodes.basis + nodes.bank.B[:, None] / 2).swapaxes(0, 1)
        driven = states @ (self.root * np.sqrt(nodes.weights)[:, None, None])
        columns = np.ascontiguousarray(driven.swapaxes(0, 1)).reshape(len(whiten), -1)
        columns = whiten @ (columns.view(float) if nodes.real else columns)
        return columns @ adjoint(columns)

    def change(self, step: np.ndarray) -> np.ndarray:
        """M: what a step adds to G*ΛG at each node."""
        half = self.nodes.combine(step)
        return half + adjoint(half)

    def hessian_times(self, step: np.ndarray) -> np.ndarray:
        product = self.metric @ self.change(step) @ self._curving
        return self.nodes.moments(product + adjoint(product))

    def hessian(self) -> np.ndarray:
        """The Hessian in the real and imaginary parts of L."""
        nodes = self.nodes
        m, count = nodes.bank.copies, len(nodes.weights)
        if m == 1:
            rows = self.hessian_root()
            return rows.T @ rows
        # With one scalar bank f on every channel, each node adds a Kronecker product of a term in f
        # and one in the channels. So the sum over the nodes is one matrix product.
        f = nodes.basis[::m, :, 0]
        k = len(f)
        filters = (np.array([f.conj(), f])[:, None] * (2 * nodes.weights * f)[:, None]).reshape(-1, count)
        metric, curving = (part.reshape(count, -1).T.copy() for part in (self.metric, self._curving))
        channels = (metric[:, None] * curving).reshape(-1, count)
        sums = filters.view(float) @ channels.view(float).T if nodes.real else filters.conj() @ channels.T
        sums = sums.reshape(-1, m * m, m * m)
        sums = (sums + sums.swapaxes(1, 2)).reshape(2, k, k, m, m, m, m)
        # These multiply L and its conjugate, both indexed (row, filter, column).
        plain, conjugated = sums[0].transpose(2, 0, 5, 3, 1, 4), sums[1].transpose(2, 0, 5, 4, 1, 3)
        size = self.L.size
        if nodes.real:
            return np.add(plain, conjugated, order="C").reshape(size, size)
        plain, conjugated = plain.reshape(size, size).conj(), conjugated.reshape(size, size)
        return (
            np.stack([plain + conjugated, 1j * (plain - conjugated)], axis=1)
            .view(float)
            .reshape(2 * size, -1)
        )

    def hessian_root(self) -> np.ndarray:
        """A real matrix, m² rows to a node, whose Gram matrix is the Hessian."""
        nodes = self.nodes
        frame, load = self.factors
        # In the axes that make the load diagonal, the Hessian gives each entry of the change its own weight.
        axes, loads, _ = np.linalg.svd(load)
        frame, loads = frame @ axes, loads**2 + self.barrier / 2
        scales = np.sqrt(nodes.weights[:, None, None] * (loads[:, :, None] + loads[:, None]))
        states = adjoint(nodes.basis.swapaxes(0, 1) @ frame)
        count, m, order = states.shape
        rows = np.empty((count, m, m, m, order), float if nodes.real else complex)
        for p in range(m):
            for q in range(p + 1):
                ahead = (frame[:, :, p] * scales[:, p, q, None])[:, :, None] * states[:, None, q]
                if p == q:
                    rows[:, p, p] = 2 * (ahead.real if nodes.real else ahead)
                    continue
                behind = (frame[:, :, q] * scales[:, p, q, None])[:, :, None] * states[:, None, p]
                even, odd = np.sqrt(2) * (ahead + behind), np.sqrt(2) * (ahead - behind)
                rows[:, p, q], rows[:, q, p] = (even.real, odd.imag) if nodes.real else (even, 1j * odd)
        return rows.reshape(count * m * m, -1).view(float)
