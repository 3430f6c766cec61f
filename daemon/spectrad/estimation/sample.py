"""A record's moments, in the coordinates in which they are fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spectrad.approximation.systems import adjoint, hermitian
from spectrad.estimation.layout import Layout
from spectrad.estimation.moments import Gram, Moments
from spectrad.estimation.poles import delay

# The long segments stand for the record only if they are this much of it.
_MIN_SETTLED_SHARE = 0.25
_ROUGH_LAGS = 8
_FRAMES_PER_ROUGH_COEFFICIENT = 6


@dataclass(frozen=True)
class Sample:
    """The covariance of the cascade's state z."""

    layout: Layout
    gram: Gram
    covariance: np.ndarray

    @property
    def channels(self) -> int:
        return len(self.covariance) // self.layout.size

    @property
    def frames(self) -> float:
        return max(self.gram.frames - 1, 1.0)

    def lagged(self, lags: int) -> np.ndarray:
        """The covariance of the newest frame and so many before it."""
        size = (lags + 1) * self.channels
        return self.covariance[:size, :size]

    def mixed(self, matrix: np.ndarray) -> "Sample":
        """For the channels matrix @ y."""
        m, size = self.channels, len(self.covariance)
        half = (self.covariance.reshape(-1, m) @ adjoint(matrix)).reshape(-1, m, size)
        return Sample(self.layout, self.gram, (matrix @ half).reshape(size, size))

    def filtered(self, filters: np.ndarray) -> np.ndarray:
        """The covariance of filters @ z, applied to each channel."""
        rows, size = len(filters) * self.channels, self.layout.size
        half = adjoint((filters @ self.covariance.reshape(size, -1)).reshape(rows, -1))
        return hermitian((filters @ half.reshape(size, -1)).reshape(rows, rows))

    @property
    def lost_share(self) -> float:
        """The most that the projection of the start-up transients has taken at any frequency."""
        return self.gram.segments * self.layout.span / self.gram.weight

    def kept_share(self, theta: np.ndarray) -> np.ndarray:
        """How much of a line's power is left after the start-up transients were projected out."""
        lost = self.gram.segments * delay(self.layout.poles * 2, theta) / self.gram.weight
        return (1 - lost).clip(0.25)


@dataclass(frozen=True)
class Measured:
    """What a record holds. A young one is read twice, since its own bank may be too slow to settle."""

    moments: Moments
    settled: Moments
    backcast: bool = False

    @cached_property
    def variance(self) -> np.ndarray:
        return self.moments.variance()

    def select(self, channels: list[int]) -> "Measured":
        moments = self.moments.select(channels)
        settled = moments if self.settled is self.moments else self.settled.select(channels)
        return replace(self, moments=moments, settled=settled)

    def samples(self, loading: float) -> tuple[Sample, Sample | None, np.ndarray]:
        """The whole and the settled sample of mix⁻¹ y, and the mix. Every channel must have some variance.

        The mix makes a short predictor's error I, which gives the kernels a scale that no unit changes.
        `loading` is white noise added to each channel, as a share of its variance.
        """
        scales = np.sqrt(self.variance)

        def normalised(moments: Moments, gram: Gram) -> Sample:
            units = np.tile(1 / scales, moments.layout.size)
            covariance = gram.covariance() * units[:, None] * units
            covariance.flat[:: len(units) + 1] += loading * max(covariance.diagonal().real.max(), 1)
            return Sample(moments.layout, gram, covariance)

        whole, m = normalised(self.moments, self.moments.whole), len(scales)
        lags = min(_ROUGH_LAGS, whole.layout.lags, int(whole.frames / (_FRAMES_PER_ROUGH_COEFFICIENT * m)))
        noise = np.linalg.cholesky(np.roll(whole.lagged(lags), (-m, -m), (0, 1)))[-m:, -m:]
        unmix, gram = np.linalg.inv(noise), self.settled.settled
        enough = gram.weight > _MIN_SETTLED_SHARE * whole.gram.weight
        settled = normalised(self.settled, gram).mixed(unmix) if enough else None
        return whole.mixed(unmix), settled, scales[:, None] * noise
