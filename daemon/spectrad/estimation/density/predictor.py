"""A linear predictor of the next frame, and the spectrum that it stands for."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from spectrad.approximation.bank import cascade
from spectrad.approximation.systems import System, response, triangular
from spectrad.estimation.density.poles import Poles


@lru_cache(maxsize=16)
def triangular_bank(poles: Poles) -> System:
    """From one channel to the bank's states."""
    A, B = cascade(poles)
    return triangular(System(A, B, np.eye(len(A)), np.zeros_like(B)))


@lru_cache(maxsize=16)
def shared_bank(poles: Poles, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """(A, B) of one cascade on every channel, state by state."""
    A, B = cascade(poles)
    return np.kron(A, np.eye(channels)), np.kron(B, np.eye(channels))


def powers(base: np.ndarray, highest: int) -> np.ndarray:
    """From the power 0 up, by doubling: (highest + 1, len(base))."""
    values, done = np.empty((highest + 1, len(base)), complex), 1
    values[0] = 1
    while done <= highest:
        count = min(done, highest + 1 - done)
        np.multiply(values[:count], base, out=values[done : done + count])
        base, done = base * base, done + count
    return values


def state_response(lags: int, poles: Poles, theta: np.ndarray) -> np.ndarray:
    """One channel's lags, then the states of the bank behind them: (lags + poles, len(theta))."""
    # Products of one rounded z, unlike exp(−ijθ), stay consistent beside a pole that touches the circle.
    delays = powers(np.exp(-1j * theta), lags)
    if not poles:
        return delays[1:]
    return np.vstack([delays[1:], response(triangular_bank(poles), theta)[:, :, 0].T * delays[-1]])


@dataclass(frozen=True, eq=False)
class Predictor:
    """y(t) = coefficients @ x(t) + noise @ e(t), where x holds the lags and the bank behind them."""

    lags: int
    poles: Poles
    coefficients: np.ndarray
    noise: np.ndarray

    def open_loop(self) -> tuple[np.ndarray, np.ndarray]:
        return shared_bank((0j,) * self.lags + self.poles, len(self.noise))

    def system(self) -> System:
        """From e to y. Its state is x."""
        A, B = self.open_loop()
        return System(A + B @ self.coefficients, B @ self.noise, self.coefficients, self.noise)

    def predict(self, states: np.ndarray) -> np.ndarray:
        """The m × m transfer function from y to its prediction, for each column of one channel's states."""
        m = len(self.noise)
        rows = self.coefficients.reshape(m, -1, m).swapaxes(1, 2).reshape(m * m, -1)
        if np.isrealobj(rows):  # half the work of a complex product
            values = (rows @ np.ascontiguousarray(states, complex).view(float)).view(complex)
        else:
            values = rows @ states
        return values.reshape(m, m, -1).transpose(2, 0, 1)

    def whitener(self, theta: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The transfer function from y to e, times `after` on the right: (len(theta), m, m)."""
        m, unmix = len(self.noise), np.linalg.inv(self.noise)
        scaled = replace(
            self, coefficients=((unmix @ self.coefficients).reshape(-1, m) @ after).reshape(m, -1)
        )
        return unmix @ after - scaled.predict(state_response(self.lags, self.poles, theta))
