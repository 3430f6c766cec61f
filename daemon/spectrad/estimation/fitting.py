"""From one group's moments to its density: the prior, the Hellinger step, and the lines' power."""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.approximation.solution import NotConverged, Solution
from spectrad.estimation.density import Density
from spectrad.estimation.lines import calibrate
from spectrad.estimation.moments import Gram, Moments
from spectrad.estimation.prior import Sample, fit_prior, rough_noise
from spectrad.estimation.refinement import refine
from spectrad.estimation.shaping import Gain

# White noise added to each channel, as a share of its variance. The first is just above the rounding of
# the moments, and makes copies of channels and noiseless sines ordinary. The others are for a retry.
_LOADINGS = (1e-13, 1e-11, 1e-8, 1e-5)
# The long segments stand for the record only if they are this much of it.
_MIN_SETTLED_SHARE = 0.25


@dataclass(frozen=True)
class Evidence:
    """What a record has measured. A young one has two passes, since its bank may be too slow to settle."""

    moments: Moments
    settled: Moments
    backcast: bool = False

    @property
    def variance(self) -> np.ndarray:
        return self.moments.variance()

    def select(self, channels: list[int]) -> "Evidence":
        moments = self.moments.select(channels)
        settled = moments if self.settled is self.moments else self.settled.select(channels)
        return replace(self, moments=moments, settled=settled)


@dataclass(frozen=True)
class Fitted:
    density: Density
    outcome: Solution | NotConverged


def fit_default(evidence: Evidence, focused: bool, start: np.ndarray | None) -> Fitted:
    """Every channel must have some variance. Raises LinAlgError if even the heaviest loading fails."""
    for loading in _LOADINGS[:-1]:
        try:
            return _fit(evidence, focused, start, loading)
        except np.linalg.LinAlgError:
            continue
    return _fit(evidence, focused, start, _LOADINGS[-1])


def _fit(evidence: Evidence, focused: bool, start: np.ndarray | None, loading: float) -> Fitted:
    whole, settled, mix = samples(evidence, loading)
    prior, fitted_to = fit_prior(whole, settled)
    seen_by_bank = fitted_to if evidence.backcast else settled or whole
    outcome: Solution | NotConverged
    try:
        outcome = colour = refine(prior, seen_by_bank, focused, start)
    except NotConverged as failure:
        outcome, colour = failure, None
    m = whole.channels
    states = slice(m, m + prior.coefficients.shape[1])
    lines = calibrate(prior, fitted_to.covariance[states, states], fitted_to, colour)
    poles = np.concatenate([lines.poles, colour.poles if colour else []])
    return Fitted(Density(colour, lines.predictor, mix, (Gain(1.0, lines.sections),) * m, poles), outcome)


def samples(evidence: Evidence, loading: float) -> tuple[Sample, Sample | None, np.ndarray]:
    """The whole and the settled sample of mix⁻¹ y, whose prediction error is roughly I, and the mix."""
    scales = np.sqrt(evidence.variance)

    def normalised(moments: Moments, gram: Gram) -> Sample:
        units = np.tile(1 / scales, moments.layout.size)
        covariance = gram.covariance() * units[:, None] * units
        covariance.flat[:: len(units) + 1] += loading * max(covariance.diagonal().real.max(), 1)
        return Sample(moments.layout, gram, covariance)

    whole = normalised(evidence.moments, evidence.moments.whole)
    noise = rough_noise(whole)
    unmix, gram = np.linalg.inv(noise), evidence.settled.settled
    enough = gram.weight > _MIN_SETTLED_SHARE * whole.gram.weight
    settled = normalised(evidence.settled, gram).mixed(unmix) if enough else None
    return whole.mixed(unmix), settled, scales[:, None] * noise
