"""The estimate, as users see it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from spectrad.approximation.systems import System, constant, series
from spectrad.estimation.density.mesh import Mesh
from spectrad.estimation.density.rational import RationalDensity, diagonal, side_by_side


@dataclass(frozen=True)
class Peak:
    """`power` is what stands above the surroundings, in unit². `width` is at half height, in Hz."""

    channel: int
    freq: float
    power: float
    width: float


@dataclass(frozen=True)
class SolverReport:
    """Newton steps, the constraint's relative residual, and whether the solve began at the last Λ."""

    iterations: int
    residual: float
    warm: bool
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """A spectral matrix in unit²/Hz: one-sided for real samples, two-sided for complex ones.

    `psd` (F × m) and `csd` (F × m × m) are means over the cells of `freq`, so they integrate to the
    variance. `csd[f, i, j]` is E[Yᵢ conj(Yⱼ)], and is 0 unless i and j are in one of `groups`.
    """

    rate: float
    channels: tuple[str, ...]
    groups: tuple[tuple[int, ...], ...]
    freq: np.ndarray
    psd: np.ndarray
    csd: np.ndarray
    peaks: list[Peak]
    status: str
    notes: list[str]
    solver: SolverReport
    _densities: tuple[RationalDensity, ...] = field(repr=False)

    def __repr__(self) -> str:
        extent = f"{len(self.freq)} points from {self.freq[0]:g} to {self.freq[-1]:g} Hz"
        return f"<Spectrum {self.status}: {len(self.channels)} channels, {extent}, {len(self.peaks)} peaks>"

    @property
    def _sides(self) -> int:
        return 1 if self.freq[0] < 0 else 2

    @cached_property
    def coherence(self) -> np.ndarray:
        """Magnitude-squared, F × m × m. It is 0 for a channel without power."""
        inverse = np.divide(1, np.sqrt(self.psd), out=np.zeros_like(self.psd), where=self.psd > 0)
        return ((np.abs(self.csd) * inverse[:, :, None] * inverse[:, None]) ** 2).clip(0, 1)

    def at(self, freq: ArrayLike) -> np.ndarray:
        """The spectral matrix at exactly these frequencies in Hz, with shape (*freq.shape, m, m)."""
        values = np.asarray(freq)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError("freq must hold finite frequencies in Hz")
        theta, m = 2 * np.pi / self.rate * values.astype(float).ravel(), len(self.channels)
        matrices = np.zeros((len(theta), m, m), complex)
        for group, density in zip(self.groups, self._densities, strict=True) if len(theta) else ():
            matrices[:, np.array(group)[:, None], group] = density.at(theta) * (self._sides / self.rate)
        return matrices.reshape(*values.shape, m, m)

    def band_power(self, low: float, high: float) -> np.ndarray:
        """Each channel's power between two frequencies, in unit², integrated on the model."""
        if not low <= high:
            raise ValueError(f"a band needs low <= high, not {low:g}:{high:g}")
        edges = 2 * np.pi / self.rate * np.clip([low, high], self.freq[0], self.freq[-1])
        power = np.zeros(len(self.channels))
        for group, density in zip(self.groups, self._densities, strict=True) if edges[0] < edges[1] else ():
            mesh = Mesh.build(edges, density.poles)
            power[list(group)] = self._sides * mesh.weights @ diagonal(density.root(mesh.theta))
        return power

    @cached_property
    def model(self) -> System:
        """A stable (A, B, C, D) whose W(z) = C (zI − A)⁻¹ B + D gives at(f) = WW* at z = exp(2πif/rate)."""
        m, members = len(self.channels), [channel for group in self.groups for channel in group]
        if not members:
            return constant(np.zeros((m, m)))
        place = np.eye(m)[:, members]
        parts = side_by_side([density.factor() for density in self._densities])
        return series(series(constant(place.T), parts), constant(place * np.sqrt(self._sides / self.rate)))
