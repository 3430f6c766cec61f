"""The automatic prior: a predictor whose length and smoothness the data choose."""

from dataclasses import dataclass

import numpy as np

from spectrad.approximation.systems import adjoint, hermitian
from spectrad.estimation.layout import Layout
from spectrad.estimation.moments import Gram
from spectrad.estimation.poles import delay
from spectrad.estimation.predictor import Predictor
from spectrad.estimation.regression import Fit, regress

# A lag's coefficients have the prior variance scale × decay^(lag − 1).
_SCALES = np.array([0.0004, 0.002, 0.01, 0.05, 0.25, 1.5, 20, 1e3])
_DECAYS = np.array([0.3, 0.6, 0.8, 0.92, 1.0])
_SMALLEST_VARIANCE = 1e-30
_BANK_SCALES = np.array([0.01, 1, 100, 1e4])
# The bank joins the predictor on overwhelming evidence alone, in nats. The rest is the Hellinger step's.
_BANK_EVIDENCE = 25.0
_ROUGH_LAGS = 8
_FRAMES_PER_ROUGH_COEFFICIENT = 6


@dataclass(frozen=True)
class Sample:
    """The covariance of the cascade's state, in the coordinates of the fit."""

    layout: Layout
    gram: Gram
    covariance: np.ndarray

    @property
    def channels(self) -> int:
        return len(self.covariance) // self.layout.size

    @property
    def frames(self) -> float:
        return max(self.gram.frames - 1, 1.0)

    def mixed(self, matrix: np.ndarray) -> "Sample":
        """For the channels matrix @ y."""
        m, size = self.channels, len(self.covariance)
        half = (self.covariance.reshape(-1, m) @ adjoint(matrix)).reshape(-1, m, size)
        return Sample(self.layout, self.gram, hermitian((matrix @ half).reshape(size, size)))

    def filtered(self, filters: np.ndarray) -> np.ndarray:
        """The covariance of filters @ z, applied to each channel."""
        rows, size = len(filters) * self.channels, self.layout.size
        half = adjoint((filters @ self.covariance.reshape(size, -1)).reshape(rows, -1))
        return hermitian((filters @ half.reshape(size, -1)).reshape(rows, rows))

    def kept_share(self, theta: np.ndarray) -> np.ndarray:
        """How much of a line's power is left after the start-up transients were projected out."""
        lost = self.gram.segments * delay(self.layout.poles * 2, theta) / self.gram.weight
        return (1 - lost).clip(0.25)


def rough_noise(sample: Sample) -> np.ndarray:
    """A root of the error covariance of a short predictor. It sets the scale that the kernels refer to."""
    m = sample.channels
    lags = min(_ROUGH_LAGS, sample.layout.lags, int(sample.frames / (_FRAMES_PER_ROUGH_COEFFICIENT * m)))
    size = (lags + 1) * m
    return np.linalg.cholesky(np.roll(sample.covariance[:size, :size], (-m, -m), (0, 1)))[-m:, -m:]


def fit_prior(whole: Sample, settled: Sample | None) -> tuple[Predictor, Sample]:
    """The predictor, and the sample that it was fitted to."""
    kernels, m = _lag_kernels(whole.layout.lags), whole.channels
    fit = _on_lags(whole, kernels)
    if settled and (joint := _with_bank(settled, kernels[fit.evidence.argmax()])):
        return joint, settled
    lags = fit.coefficients.shape[1] // m
    return Predictor(lags, (), fit.coefficients, np.linalg.cholesky(fit.residual)), whole


def _lag_kernels(lags: int) -> np.ndarray:
    kernels = _SCALES[:, None, None] * _DECAYS[:, None] ** np.arange(lags)
    return kernels.reshape(-1, lags).clip(_SMALLEST_VARIANCE)


def _on_lags(sample: Sample, kernels: np.ndarray) -> Fit:
    size = (sample.layout.lags + 1) * sample.channels
    return regress(sample.covariance[:size, :size], sample.frames, kernels)


def _with_bank(sample: Sample, lag_kernel: np.ndarray) -> Predictor | None:
    """Lines closer or slower than the lags can tell apart need the bank's long memory."""
    layout, m = sample.layout, sample.channels
    lags, states = layout.lags, len(layout.poles)
    if not states:
        return None
    # The bank goes ahead of the lags, where it is never cut off. The first kernel leaves it out.
    filters = layout.predictors[np.r_[0, lags + 1 : lags + 1 + states, 1 : lags + 1]]
    bank_kernels = np.outer([_SMALLEST_VARIANCE, *_BANK_SCALES], 1 - np.abs(layout.poles) ** 2)
    kernels = np.hstack([bank_kernels, np.tile(lag_kernel, (len(bank_kernels), 1))])
    fit = regress(sample.filtered(filters), sample.frames, kernels, shortest=states)
    if fit.evidence.max() < fit.evidence[0] + _BANK_EVIDENCE:
        return None
    blocks = fit.coefficients.reshape(m, -1, m)
    coefficients = filters[1 : 1 + blocks.shape[1], 1 : 1 + lags + states].T @ blocks
    return Predictor(lags, layout.poles, coefficients.reshape(m, -1), np.linalg.cholesky(fit.residual))
