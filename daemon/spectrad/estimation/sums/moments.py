"""Running second moments of the cascade's state, in constant memory.

The state z is stacked frame by frame over all channels, with a 1 appended, so one Gram matrix
Σ w [z; 1][z; 1]* holds the covariance, the mean and the total weight.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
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

    def __reduce__(self) -> tuple:
        """An empty one travels without its zeros."""
        if not self.weight:
            return _nothing, (len(self.matrix), self.matrix.dtype)
        return Gram, (self.matrix, self.weight, self.squared_weight, self.segments)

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

    def select(self, rows: Iterable[int]) -> "Gram":
        """For these entries of z."""
        kept = np.array([*rows, -1])
        return Gram(self.matrix[kept[:, None], kept], self.weight, self.squared_weight, self.segments)

    def at_lag(self, lag: int, channels: int) -> "Gram":
        return self.select(range(lag * channels, (lag + 1) * channels))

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
class Ends:
    """The sums of the frames at the two ends of the delay line. A fit that is kept needs no others."""

    newest: Gram
    oldest: Gram
    lags: int

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.newest.covariance()

    @property
    def variance(self) -> np.ndarray:
        return self.covariance.diagonal().real

    def surges(self) -> np.ndarray:
        """The share of each channel's variance that is too new to have reached the end of the delay line."""
        newest, oldest = self.variance, self.oldest.covariance().diagonal().real
        return np.divide(newest - oldest, newest, out=np.zeros(len(newest)), where=newest > 0)

    def select(self, channels: list[int]) -> "Ends":
        return Ends(self.newest.select(channels), self.oldest.select(channels), self.lags)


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

    def ends(self) -> Ends:
        m, lags = len(self.origin), self.cascade.lags
        return Ends(self.whole.at_lag(0, m), self.whole.at_lag(lags, m), lags)

    def select(self, channels: list[int]) -> "Moments":
        rows = (len(self.origin) * np.arange(self.cascade.size)[:, None] + channels).ravel()
        return Moments(
            self.cascade, self.origin[channels], self.whole.select(rows), self.settled.select(rows)
        )

    def state_shift(self, origin: np.ndarray) -> np.ndarray:
        return np.append(np.outer(self.cascade.steady, origin - self.origin), 0)

    def about(self, origin: np.ndarray) -> "Moments":
        shift = self.state_shift(origin)
        return Moments(self.cascade, origin, self.whole.shifted(shift), self.settled.shifted(shift))


def total_weight(decay: float, count: Any) -> Any:
    """1 + decay + … for `count` frames, or for each of an array of counts."""
    rate = math.log(decay)
    expm1 = np.expm1 if isinstance(count, np.ndarray) else math.expm1
    return expm1(count * rate) / math.expm1(rate) if rate else count * 1.0
