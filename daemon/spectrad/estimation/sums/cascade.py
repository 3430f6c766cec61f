"""The one lossless cascade that every channel runs through.

Its state at frame t is z = [y(t), y(t−1), …, y(t−lags), s], where s is the state of the bank, twice
in a row, behind that delay line. Twice, because the prior may use the bank to whiten the signal, and
the Hellinger step then passes the whitened signal through the bank. Both are linear in z.
"""

from functools import cached_property, lru_cache

import numpy as np

from spectrad.approximation.bank import cascade as all_pass_cascade
from spectrad.estimation.density.poles import Poles, span

# Frames a row of the block Gram matrix stands for. Near the lag count, a frame costs the fewest flops.
BLOCK = 32
# A power of a contraction below this adds nothing to a sum.
_NEGLIGIBLE = 1e-18


def _squares(matrix: np.ndarray) -> list[np.ndarray]:
    """M, M², M⁴, … for as long as they matter."""
    powers = []
    while np.abs(matrix).max(initial=0) > _NEGLIGIBLE:
        powers.append(matrix)
        matrix = matrix @ matrix
    return powers


class Cascade:
    def __init__(self, lags: int, poles: Poles) -> None:
        self.lags, self.poles = lags, poles
        self.A, self.B = all_pass_cascade(poles + poles)
        self.states = len(self.A)
        self.size = lags + 1 + self.states
        self.span = span(poles + poles)
        # z for a signal that has always been 1.
        settled = np.linalg.solve(np.eye(self.states) - self.A, self.B[:, 0])
        self.steady = np.concatenate([np.ones(lags + 1), settled])

    def __reduce__(self) -> tuple:
        return shared_cascade, (self.lags, self.poles)

    @cached_property
    def powers(self) -> np.ndarray:
        """A⁰ … A^BLOCK."""
        powers = [np.eye(self.states, dtype=self.A.dtype)]
        for _ in range(BLOCK):
            powers.append(self.A @ powers[-1])
        return np.array(powers)

    @cached_property
    def block_squares(self) -> list[np.ndarray]:
        """Transposed, to act on rows."""
        return _squares(self.powers[BLOCK].T.copy())

    @cached_property
    def advance(self) -> np.ndarray:
        """advance[j] maps a block row, [lags + BLOCK frames, s at its start], to s after j of its frames."""
        width = self.lags + BLOCK
        maps = np.zeros((BLOCK + 1, self.states, width + self.states), self.A.dtype)
        maps[:, :, width:] = self.powers
        impulse = (self.powers @ self.B)[:, :, 0]
        for j in range(1, BLOCK + 1):
            maps[j, :, :j] = impulse[j - 1 :: -1].T
        return maps

    @cached_property
    def unfold(self) -> np.ndarray:
        """unfold[j] maps a block row to z at its frame j."""
        maps = np.zeros((BLOCK, self.size, self.advance.shape[2]), self.A.dtype)
        frame, lag = np.ogrid[:BLOCK, : self.lags + 1]
        maps[frame, lag, self.lags + frame - lag] = 1
        maps[:, self.lags + 1 :] = self.advance[:BLOCK]
        return maps

    @cached_property
    def _stein(self) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        # As the cascade is lossless, the adjoint of its A delays any filter that stays in its span.
        one_frame = all_pass_cascade((0,) * (self.lags + 1) + self.poles + self.poles)[0].conj().T
        k = len(self.poles)
        return one_frame, list(zip(_squares(self.A[:k, :k]), _squares(one_frame), strict=False))

    def through_bank(self, filters: np.ndarray) -> np.ndarray:
        """The filters that give the bank's states when it is fed filters @ z: (r, size) to (poles, r, size).

        They solve the Stein equation X = a X D + b filters D, by doubling. D delays a filter by one frame.
        """
        one_frame, steps = self._stein
        k = len(self.poles)
        states = self.B[:k, :, None] * (filters @ one_frame)
        for bank_power, delay_power in steps:
            delayed = states.reshape(-1, self.size) @ delay_power
            states = states + (bank_power @ delayed.reshape(k, -1)).reshape(states.shape)
        return states

    @cached_property
    def predictors(self) -> np.ndarray:
        """The filters that give the newest frame, the lags, and the bank's state without any delay."""
        lags = np.eye(self.lags + 1, self.size)
        return np.vstack([lags, self.through_bank(lags[:1])[:, 0]])


# Each holds a few MB, and a short record asks for a new one at every solve.
@lru_cache(maxsize=8)
def shared_cascade(lags: int, poles: Poles) -> Cascade:
    return Cascade(lags, poles)
