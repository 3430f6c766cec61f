"""Running second moments of the cascade's state, in constant memory.

The state z is stacked frame by frame over all channels, with a 1 appended, so one Gram matrix
Σ w [z; 1][z; 1]* holds the covariance, the mean and the total weight.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from spectrad.estimation.sums.cascade import Cascade


@dataclass(frozen=True)
class Gram:
    """Σ w [z; 1][z; 1]* over frames, with Σ w and Σ w².

    `segments` counts the start-up transients that were projected out, each by the weight that it still has.
    """

    matrix: np.ndarray
    weight: float = 0.0
    squared_weight: float = 0.0
    segments: float = 0.0

    def __add__(self, other: "Gram") -> "Gram":
        if not self.weight:
            return other
        return Gram(
            self.matrix + other.matrix,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            self.segments + other.segments,
        )

    def faded(self, factor: float) -> "Gram":
        if factor == 1 or not self.weight:
            return self
        squared = self.squared_weight * factor**2
        return Gram(self.matrix * factor, self.weight * factor, squared, self.segments * factor)

    def shifted(self, shift: np.ndarray) -> "Gram":
        """The sums for z − shift."""
        if not self.weight:
            return self
        matrix = self.matrix - np.outer(shift, self.matrix[-1])
        return replace(self, matrix=matrix - np.outer(matrix[:, -1], shift.conj()))

    @property
    def frames(self) -> float:
        """How many equally weighted frames would be as informative."""
        return self.weight**2 / self.squared_weight if self.squared_weight else 0.0

    def covariance(self) -> np.ndarray:
        sums, count = self.matrix[:-1, -1], self.matrix[-1, -1].real
        return (self.matrix[:-1, :-1] - np.outer(sums / count, sums.conj())) / self.weight


@lru_cache(maxsize=8)
def _nothing(size: int, dtype: np.dtype) -> Gram:
    """An empty Gram matrix. It is shared, since a stream without gaps would else keep several of them."""
    return Gram(np.zeros((size, size), dtype))


@dataclass(frozen=True)
class Moments:
    """Sums of the frames less `origin`.

    `whole` has every frame. `settled` has only the long unbroken runs, less the bank's start-up transients.
    """

    cascade: Cascade
    origin: np.ndarray
    whole: Gram
    settled: Gram

    @classmethod
    def empty(cls, cascade: Cascade, origin: np.ndarray) -> "Moments":
        nothing = _nothing(cascade.size * len(origin) + 1, origin.dtype)
        return cls(cascade, origin, nothing, nothing)

    def faded(self, factor: float) -> "Moments":
        return replace(self, whole=self.whole.faded(factor), settled=self.settled.faded(factor))

    def mean(self) -> np.ndarray:
        sums = self.whole.matrix[: len(self.origin), -1]
        return self.origin + sums / self.whole.weight if self.whole.weight else self.origin

    def newest_covariance(self) -> np.ndarray:
        """The covariance of the channels at lag 0."""
        rows = [*range(len(self.origin)), -1]
        return replace(self.whole, matrix=self.whole.matrix[np.ix_(rows, rows)]).covariance()

    def variance(self) -> np.ndarray:
        return self.newest_covariance().diagonal().real

    def surges(self) -> np.ndarray:
        """The share of each channel's variance that is too new to have reached the end of the delay line."""
        matrix, m = self.whole.matrix, len(self.origin)
        centred = matrix.diagonal().real - np.abs(matrix[:, -1]) ** 2 / matrix[-1, -1].real
        newest, oldest = centred[:m], centred[self.cascade.lags * m :][:m]
        return np.divide(newest - oldest, newest, out=np.zeros(m), where=newest > 0)

    def select(self, channels: list[int]) -> "Moments":
        rows = np.append(len(self.origin) * np.arange(self.cascade.size)[:, None] + channels, -1)
        whole, settled = (
            replace(gram, matrix=gram.matrix[np.ix_(rows, rows)]) for gram in (self.whole, self.settled)
        )
        return Moments(self.cascade, self.origin[channels], whole, settled)

    def state_shift(self, origin: np.ndarray) -> np.ndarray:
        return np.append(np.outer(self.cascade.steady, origin - self.origin), 0)

    def about(self, origin: np.ndarray) -> "Moments":
        shift = self.state_shift(origin)
        return Moments(self.cascade, origin, self.whole.shifted(shift), self.settled.shifted(shift))


def total_weight(decay: float, count: Any) -> Any:
    """1 + decay + … for `count` frames, or for each of an array of counts."""
    rate = math.log(decay)
    return np.expm1(count * rate) / math.expm1(rate) if rate else count * 1.0
