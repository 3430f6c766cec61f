"""Solves one group of channels, and keeps what the next solve can use again.

The rational model stands while the survey accepts it. Else the estimate comes from the survey. Either fit is
kept until the data reject it, or so many new frames have come that a new fit would differ.
"""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.approximation.solution import NotConverged
from spectrad.estimation.fit.evidence import Evidence
from spectrad.estimation.fit.line_search import find_ground, search_lines
from spectrad.estimation.fit.model_check import ModelCheck, expected_survey
from spectrad.estimation.solving.model import Model, Task
from spectrad.estimation.solving.part import Newton, Part
from spectrad.estimation.solving.surveyed import (
    RESOLVED_BINS,
    Surveyed,
    fit_survey,
    model_peaks,
    seen_shares,
    surveyed_part,
)
from spectrad.estimation.sums.moments import total_weight
from spectrad.estimation.sums.periodogram import Periodogram

# A kept fit may differ from a new one by this much, as the deviation of the logarithm: 0.08 dB on average.
_STALE = 0.023
# However simple it is, it is replaced once this share of the record's weight is newer.
_MOST_NEW = 0.6
# A spectrum integrates to the variance within this share. Chance moves that of noise by less between solves.
_VARIANCE_KEPT = 0.02
# Knots only grow between fits. When they have grown by this share and this many, the prior no longer fits.
_KNOT_GROWTH = 1.25, 16
# A survey that holds under this share of the variance has missed what matters, such as a blow at the start.
_LEAST_SEEN = 0.5


@dataclass(frozen=True)
class Moment:
    """A group's record, as this solve finds it."""

    frames: int  # that the stream has had
    weight: float
    decay: float
    variance: np.ndarray
    periodogram: Periodogram | None


@dataclass(frozen=True)
class Solved:
    part: Part
    moment: Moment  # of `part`
    model: Model
    fitted: Moment  # of the model and the floor's prior
    check: ModelCheck | None = None  # if the survey has accepted the model
    surveyed: Surveyed | None = None  # if it has corrected it
    fitted_knots: int = 0
    # What the notes must say.
    rejected: bool = False  # the survey rejects what is published
    unseen: tuple[int, ...] = ()  # positions of the channels whose first or last frames the survey has missed


def solve_anew(task: Task, model: Model, now: Moment, earlier: Solved | None) -> Solved:
    solved = Solved(model.part, now, model, now)
    if not now.periodogram:
        return solved
    evidence = Evidence(now.periodogram, now.variance)
    if (missed := np.maximum(*seen_shares(evidence, model.part, now.variance)) < _LEAST_SEEN).any():
        return replace(solved, unseen=tuple(np.flatnonzero(missed).tolist()))
    ground = find_ground(evidence)
    found = search_lines(evidence, ground)
    check = ModelCheck.passed(
        evidence,
        found,
        model_peaks(evidence, model.part),
        lambda: expected_survey(model.part.table, model.part.model.poles, evidence.length),
    )
    if check:
        return replace(solved, part=_checked(model.part, evidence), check=check)
    if not task.settings.is_default_method:
        return replace(solved, part=replace(model.part, periodogram=now.periodogram), rejected=True)
    try:
        floor = earlier.surveyed.floor if earlier and earlier.surveyed else None
        surveyed = fit_survey(evidence, ground, found, model.part, floor, warm=False)
        return _corrected(
            task, replace(solved, fitted_knots=len(surveyed.floor.solution.knots.bins)), surveyed, now
        )
    except (NotConverged, np.linalg.LinAlgError) as error:
        failure = error if isinstance(error, NotConverged) else NotConverged(str(error), 0)
        return replace(
            solved, part=replace(model.part, newton=Newton(failure.iterations, 0.0, False, failure))
        )


def solve_warm(task: Task, earlier: Solved, now: Moment) -> Solved | None:
    """None if the earlier fit no longer serves."""
    before, periodogram = earlier.moment.periodogram, now.periodogram
    if not (before and periodogram and before.length == periodogram.length) or _is_stale(earlier, now):
        return None
    same_survey = (before.time, before.weight) == (periodogram.time, periodogram.weight)
    same_variance = (np.abs(now.variance / earlier.moment.variance - 1) < _VARIANCE_KEPT).all()
    unchanged = replace(
        earlier, part=earlier.part.with_newton(replace(earlier.part.newton, iterations=0, warm=True))
    )
    if same_survey and same_variance:
        return unchanged
    if not (earlier.surveyed or same_variance):
        return None
    evidence = (
        earlier.surveyed.evidence if earlier.surveyed and same_survey else Evidence(periodogram, now.variance)
    )
    if earlier.check:
        found = search_lines(evidence, find_ground(evidence))
        if not earlier.check.accepts(evidence, found, model_peaks(evidence, earlier.part)):
            return None
        return replace(unchanged, moment=replace(earlier.moment, periodogram=periodogram))
    assert earlier.surveyed
    try:
        surveyed = earlier.surveyed
        if not same_survey:
            ground = find_ground(evidence)
            surveyed = fit_survey(
                evidence,
                ground,
                search_lines(evidence, ground),
                earlier.model.part,
                surveyed.floor,
                warm=True,
            )
        solved = _corrected(task, earlier, replace(surveyed, warm=True), now)
    except (NotConverged, np.linalg.LinAlgError):
        return None
    share, count = _KNOT_GROWTH
    outgrown = len(surveyed.floor.solution.knots.bins) > share * earlier.fitted_knots + count
    return None if outgrown or (solved.unseen and not earlier.unseen) else solved


def _is_stale(earlier: Solved, now: Moment) -> bool:
    if earlier.part.newton.failure or not (earlier.check or earlier.surveyed):
        return True
    new = total_weight(now.decay, now.frames - earlier.fitted.frames) / now.weight
    prior = earlier.surveyed.floor.prior if earlier.surveyed else None
    variance = 2 * (prior.order / prior.frames if prior else earlier.model.order / earlier.part.frames)
    doubled = (np.abs(np.log2(now.variance / earlier.fitted.variance)) > 1).any()
    return bool(doubled or not 0 <= new <= _MOST_NEW or 2 * new * variance > _STALE**2)


def _checked(part: Part, evidence: Evidence) -> Part:
    """With a survey to find faint lines, they are told apart as closely as its bins allow."""
    resolution = min(part.resolution, RESOLVED_BINS * evidence.step)
    return replace(part, resolution=resolution, periodogram=evidence.periodogram)


def _corrected(task: Task, solved: Solved, surveyed: Surveyed, now: Moment) -> Solved:
    part, lacking = surveyed_part(task, surveyed, solved.model.part, now.variance)
    part = replace(part, resolution=RESOLVED_BINS * surveyed.evidence.step, periodogram=now.periodogram)
    unseen = tuple(np.flatnonzero(lacking).tolist())
    return replace(
        solved, part=part, moment=now, surveyed=surveyed, unseen=unseen, rejected=not surveyed.floor.accepted
    )
