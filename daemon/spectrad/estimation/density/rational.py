"""A group of channels' spectral density, two-sided and per dθ/2π, as a function of the angle."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from spectrad.approximation import stacks
from spectrad.approximation.solution import Solution
from spectrad.approximation.systems import System, adjoint, constant, series
from spectrad.estimation.density.gains import Gain, closing_gain
from spectrad.estimation.density.mesh import Mesh
from spectrad.estimation.density.predictor import Predictor


@dataclass(frozen=True, eq=False)
class RationalDensity:
    """Noise with the spectrum `colour` passes the predictor, is mixed, and takes each channel's gain."""

    colour: Solution | None
    predictor: Predictor | None
    mix: np.ndarray
    gains: tuple[Gain, ...]
    poles: np.ndarray

    def root(self, theta: np.ndarray) -> np.ndarray:
        """R with Φ = RR*, with shape (len(theta), m, m)."""
        m = len(self.mix)
        root = self.colour.root(theta) if self.colour else np.broadcast_to(np.eye(m), (len(theta), m, m))
        if not self.predictor:
            return _gained(self.mix @ root, self.gains, theta)
        whitener = self.predictor.whitener(theta, np.linalg.inv(self.mix))
        root = stacks.to_first(stacks.solve(whitener.transpose(1, 2, 0), root.transpose(1, 2, 0)))
        return _gained(root, self.gains, theta)

    def at(self, theta: np.ndarray) -> np.ndarray:
        return squared(self.root(theta))

    def factor(self) -> System:
        """A stable W with Φ = WW*."""
        system = self.colour.factor() if self.colour else constant(np.eye(len(self.mix)))
        if self.predictor:
            system = series(system, self.predictor.system())
        gains = side_by_side([gain.system() for gain in self.gains])
        return series(series(system, constant(self.mix)), gains)

    def closed(
        self, mesh: Mesh, nodes: np.ndarray, variance: np.ndarray, real: bool
    ) -> tuple["RationalDensity", np.ndarray]:
        """The density that integrates to `variance`, and its root at `nodes`: the mesh between two ends."""
        root, weights = self.root(nodes), mesh.weights * (2 if real else 1)
        extra = [
            closing_gain(mesh.theta, weights * psd, mesh.theta[psd.argmax()], target, real)
            for psd, target in zip(diagonal(root[1:-1]).T, variance, strict=True)
        ]
        pairs = zip(self.gains, extra, strict=True)
        gains = tuple(Gain(old.flat * new.flat, old.sections + new.sections) for old, new in pairs)
        return replace(self, gains=gains), _gained(root, extra, nodes)


def _gained(root: np.ndarray, gains: tuple[Gain, ...] | list[Gain], theta: np.ndarray) -> np.ndarray:
    if any(gain.sections for gain in gains):
        return root * np.array([gain.at(theta) for gain in gains]).T[:, :, None]
    return root * np.array([[gain.flat] for gain in gains], complex)


def squared(root: np.ndarray) -> np.ndarray:
    if stacks.pays(root.shape[1], len(root)):
        return stacks.to_first(stacks.gram(stacks.to_last(root)))
    return root @ adjoint(root)


def diagonal(root: np.ndarray) -> np.ndarray:
    """Each channel's own density, with shape (len(theta), m)."""
    return (root.real**2 + root.imag**2).sum(axis=2)


def side_by_side(systems: list[System]) -> System:
    return System(*(block_diag(*matrices) for matrices in zip(*systems, strict=True)))
