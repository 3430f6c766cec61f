"""Where the filter bank's poles go, and the group delay that they bring.

Every bank starts with a pole at 0, which passes the newest frame. The tuples here are the rest.
"""

from collections.abc import Sequence

import numpy as np

Poles = tuple[complex, ...]

# The lags resolve all frequencies evenly. These add detail near 0 Hz, with time constants of 6 to 384 frames.
DEFAULT_POLES: Poles = tuple(complex(1 - 1 / frames) for frames in (6, 24, 96, 384))
# The bands share this many poles, within these bounds for each, since a solve costs their cube.
_BAND_POLES, _PER_BAND = 18, (4, 8)
# The least distance from the circle, as for poles that a user gives. Closer, 1 − |p|² keeps too few digits.
_MIN_DAMPING = 1e-7


def poles_per_band(bands: int) -> int:
    """Not counting conjugates."""
    return int(np.clip(_BAND_POLES // max(bands, 1), *_PER_BAND))


def choose_poles(given: Poles | None, bands: Sequence[tuple[float, float]], rate: float, real: bool) -> Poles:
    if given is not None:
        rest = list(given)
        if 0 in rest:
            rest.remove(0)
        # Conjugates side by side, which is the order of the cascade's states.
        return tuple(sorted(rest, key=lambda pole: (round(abs(pole), 9), round(pole.real, 9))))
    poles: list[complex] = []
    count = poles_per_band(len(bands))
    for band in bands:
        low, high = 2 * np.pi * np.array(band) / rate
        spacing = (high - low) / count
        # As far from the circle as from each other, the poles resolve the band evenly.
        damping = max(spacing, _MIN_DAMPING)
        for angle in low + spacing * (np.arange(count) + 0.5):
            pole = complex(np.exp(1j * angle - damping))
            poles += [pole, pole.conjugate()] if real else [pole]
    return tuple(poles) or DEFAULT_POLES


def delay(poles: Poles, theta: np.ndarray) -> np.ndarray:
    """The cascade's group delay at each angle: how many frames its state spans there."""
    values = np.array(poles, complex)[:, None]
    return ((1 - np.abs(values) ** 2) / np.abs(np.exp(1j * theta) - values) ** 2).sum(axis=0)


def span(poles: Poles) -> float:
    """The longest group delay, in frames."""
    return float(delay(poles, np.angle(np.array(poles, complex))).max(initial=0))


def quickened(poles: Poles, frames: float) -> Poles:
    """The same angles, with the radii lowered until the bank spans at most `frames`."""
    while span(poles) > max(frames, 2 * len(poles)):
        poles = tuple(pole * abs(pole) ** 0.25 for pole in poles)
    return poles
