"""Seeded random processes with known spectra."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, signal

RUN_IN = 3000


@dataclass
class Process:
    """White noise through (A, B, C, D), plus sinusoids given as (angle, complex amplitude per channel)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    lines: list = field(default_factory=list)

    def _modes(self):
        poles, vectors = np.linalg.eig(self.A)
        return poles, np.linalg.solve(vectors, self.B), self.C @ vectors

    def sample(self, frames, rng):
        poles, inputs, outputs = self._modes()
        noise = rng.standard_normal((RUN_IN + frames, self.D.shape[1]))
        drive = inputs @ noise.T
        states = np.array([signal.lfilter([0, 1], [1, -p], u) for p, u in zip(poles, drive, strict=True)])
        samples = ((outputs @ states).real.T + noise @ self.D.T)[RUN_IN:]
        for angle, amplitude in self.lines:
            samples += (
                np.exp(1j * (angle * np.arange(frames) + rng.uniform(0, 7)))[:, None] * amplitude
            ).real
        return samples

    def density(self, theta):
        """Two-sided, per dθ/2π, at the centres of equal cells on 0…π. A line fills its cell."""
        poles, inputs, outputs = self._modes()
        factor = (outputs / (np.exp(1j * theta)[:, None, None] - poles)) @ inputs + self.D
        density = factor @ factor.conj().mT
        for angle, amplitude in self.lines:
            density[np.abs(theta - angle).argmin()] += np.outer(amplitude, amplitude.conj()) * len(theta) / 2
        return density


def _rotations(radii, angles):
    turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    return linalg.block_diag(*(r * np.array(turn) for r, turn in zip(radii, turns, strict=True)))


def _driven(A, channels, rng):
    B, C, D = (rng.standard_normal(s) for s in [(len(A), channels), (channels, len(A)), (channels, channels)])
    return Process(A, B, C, D)


def broadband(channels, rng):
    """Order 4 to 40, poles scattered within radius 0.9."""
    pairs = rng.integers(2, 21)
    return _driven(_rotations(0.9 * np.sqrt(rng.random(pairs)), np.pi * rng.random(pairs)), channels, rng)


def autoregressive(channels, rng):
    """A VAR of order 1 to 4: the home ground of VAR by AIC."""
    size = channels * rng.integers(1, 5)
    A = np.eye(size, k=-channels)
    A[:channels] = rng.standard_normal((channels, size))
    shrink = rng.uniform(0.6, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    A[:channels] *= shrink ** (1 + np.arange(size) // channels)
    D = np.eye(channels) + 0.3 * rng.standard_normal((channels, channels))
    return Process(A, np.eye(size, channels) @ D, A[:channels], D)


def resonant(channels, rng):
    """One to five modes of radius 0.9 to 0.99, over sensor noise."""
    pairs = rng.integers(1, 6)
    modes = _driven(
        _rotations(1 - 10 ** rng.uniform(-2, -1, pairs), rng.uniform(0.1, 3, pairs)), channels, rng
    )
    D = np.hstack([np.zeros_like(modes.D), 10 ** rng.uniform(-1, 0.3) * np.eye(channels)])
    return Process(modes.A, np.hstack([modes.B, np.zeros_like(modes.B)]), modes.C, D)


def lines(channels, rng):
    """One to four sinusoids, from -10 to +10 dB against AR(1) noise."""
    A = np.diag(rng.uniform(-0.3, 0.8, channels))
    amplitudes = rng.standard_normal((rng.integers(1, 5), channels, 2)) @ [1, 1j]
    tones = [(rng.uniform(0.1, 3), a * 10 ** rng.uniform(-0.5, 0.5)) for a in amplitudes]
    return Process(A, np.eye(channels), A, np.eye(channels), tones)


FAMILIES = {family.__name__: family for family in (broadband, autoregressive, resonant, lines)}


def two_lines(frames, rng):
    """The paper's example: lines at 0.42 and 0.53 rad in coloured noise."""
    noise = signal.lfilter([0.5, 0.25], [1, -0.8], rng.standard_normal(frames + 200))[200:]
    t = np.arange(frames)
    return noise + sum(0.5 * np.sin(angle * t + rng.standard_normal()) for angle in (0.42, 0.53))


TWO_LINE_POLES = [0, 0.85, -0.85] + [
    0.9 * np.exp(1j * sign * angle) for angle in (0.42, 0.44, 0.46, 0.48, 0.50) for sign in (1, -1)
]


def resolves_two_lines(density):
    """Whether the two highest maxima between 0.2 and 0.8 rad lie within 0.02 rad of the two lines."""
    theta = np.linspace(0.2, 0.8, 601)
    values = density(theta)[:, 0, 0].real
    maxima = signal.find_peaks(values)[0]
    return are_the_two_lines(theta[maxima[np.argsort(-values[maxima])[:2]]])


def are_the_two_lines(angles):
    return len(angles) == 2 and bool((np.abs(np.sort(angles) - [0.42, 0.53]) <= 0.02).all())
