"""∫ f dθ/2π = Σ wₖ f(θₖ), exactly for a rational f with known poles: rational Szegő quadrature."""

import numpy as np

from spectrad.approximation.systems import EPS

# Bisection alone would reach the spacing of doubles in this many steps.
_MAX_STEPS = 60
# Newton's step from a phase error this small lands within rounding.
_PHASE_TOLERANCE = 1e-6


def szego_rule(poles: np.ndarray, counts: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Angles and weights that give ∫ f dθ/2π exactly for a rational f.

    f may have each of `poles`, and its mirror image outside the circle, `counts` times. The nodes are
    where the Blaschke product of those poles and of 0 equals −1, and the weights are one over the slope
    of its phase. If `real`, f(−θ) is the conjugate of f(θ): only the nodes in (0, π) are returned,
    and the integral is the real part of the sum.
    """
    degree = int(counts.sum()) + 1
    degree += degree % 2
    phase = _Phase(poles, counts, degree)
    grid = _bracketing_grid(poles, degree, 0.0 if real else -np.pi)
    levels = phase(grid)[0]
    targets = levels[0] + np.pi * np.arange(1, degree if real else 2 * degree, 2)
    above = np.searchsorted(levels, targets).clip(1, len(grid) - 1)
    low, high = grid[above - 1], grid[above]
    theta = np.interp(targets, levels, grid)

    active = np.arange(len(theta))
    for _ in range(_MAX_STEPS):
        at = theta[active]
        level, slope = phase(at)
        error = level - targets[active]
        low, high = np.where(error < 0, at, low), np.where(error > 0, at, high)
        moved = at - error / slope
        theta[active] = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
        unsettled = np.abs(error) > _PHASE_TOLERANCE + 8 * EPS * slope
        if not unsettled.any():
            break
        active, low, high = active[unsettled], low[unsettled], high[unsettled]
    return theta, (2 if real else 1) / phase(theta)[1]


class _Phase:
    """The unwrapped phase of a Blaschke product on the circle, and its slope."""

    def __init__(self, poles: np.ndarray, counts: np.ndarray, degree: int) -> None:
        radius, half_angle = np.abs(poles), np.angle(poles) / 2
        self._gap = np.maximum(1 - radius, EPS)
        scale = np.sqrt(2 * radius)
        self._sines = scale * np.array([np.cos(half_angle), -np.sin(half_angle)])
        self._cosines = scale * np.array([np.sin(half_angle), np.cos(half_angle)])
        self._counts = counts.astype(float)
        self._masses = counts * self._gap * (1 + radius)
        self._degree = degree
        self._at_origin = degree - self._counts.sum()

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Half angles keep 1 − p exp(−iθ) accurate beside a pole that almost touches the circle.
        half = np.array([np.sin(theta / 2), np.cos(theta / 2)]).T
        sine = half @ self._sines
        imag = sine * (half @ self._cosines)
        real = sine * sine + self._gap
        level = self._degree * theta + 2 * (np.arctan(imag / real) @ self._counts)
        return level, self._at_origin + (1 / (real * real + imag * imag)) @ self._masses


def _bracketing_grid(poles: np.ndarray, degree: int, begin: float) -> np.ndarray:
    """Sorted angles from `begin` to π, crowded around each pole that an even grid would step over."""
    grid = np.linspace(begin, np.pi, degree // 2 + 2)
    gaps = 1 - np.abs(poles)
    sharp = gaps < grid[1] - grid[0]
    if not sharp.any():
        return grid
    around = np.angle(poles[sharp])[:, None] + gaps[sharp, None] * np.array([-8, -1, 1, 8])
    around = (around.ravel() + np.pi) % (2 * np.pi) - np.pi
    return np.sort(np.concatenate([grid, around[around > begin]]))
