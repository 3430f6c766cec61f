"""Two close lines that drift, seen by two sensors in noise."""

import numpy as np

RATE = 200.0
CHANNELS = ("near", "far")
BLOCK = 10  # frames

_CENTRE, _SWING, _PERIOD = 50.0, 0.4, 60.0  # the pair swings about its centre: Hz, Hz, seconds
_OFFSETS = np.array([-0.15, 0.15])  # Hz
_GAINS = np.array([[1.0, 0.4j], [0.8, -0.5]])  # lines x channels
_NOISE = 0.02


def true_lines(seconds: float) -> np.ndarray:
    """The two frequencies at this time."""
    return _CENTRE + _OFFSETS + _SWING * np.sin(2 * np.pi * seconds / _PERIOD)


def samples(start: int, stop: int) -> np.ndarray:
    """Frames `start` to `stop`. They are the same whenever asked for, so nobody need keep them."""
    seconds = np.arange(start, stop)[:, None] / RATE
    swing = -_SWING * _PERIOD * np.cos(2 * np.pi * seconds / _PERIOD)
    lines = np.exp(1j * (2 * np.pi * (_CENTRE + _OFFSETS) * seconds + swing))
    blocks = range(start // BLOCK, stop // BLOCK + 1)
    noise = np.vstack(
        [np.random.default_rng(block).standard_normal((BLOCK, len(CHANNELS))) for block in blocks]
    )
    return (lines @ _GAINS).real + _NOISE * noise[start % BLOCK :][: stop - start]
