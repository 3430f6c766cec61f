"""All the costly work on a snapshot: solve it, measure the spectrum, score its drift and encode it."""

import traceback
from dataclasses import dataclass, field

import numpy as np

from spectrad.estimation.solving.snapshot import Snapshot, SolveCache, Warm
from spectrad.estimation.spectrum import SolverReport, Spectrum
from spectrad.service.config.stream_setup import Band
from spectrad.service.solving.baseline import Baseline
from spectrad.service.solving.figures import Figures, measure
from spectrad.wire.spectra import encode_spectrum, spectrum_message


@dataclass(frozen=True)
class Job:
    key: int  # names the estimate, whose warm state a solver keeps from job to job
    snapshot: Snapshot
    stream: str
    seq: int
    time: float
    frames: int
    notes: tuple[str, ...]
    bands: tuple[Band, ...]
    pairs: tuple[tuple[int, int], ...]
    units: tuple[str, ...]
    modes: bool
    change_db: float
    baseline: Baseline | None
    baseline_period: float  # 0: no baseline
    new_seconds: float  # of signal, since the stream's previous job
    keep_baseline: bool = False  # the solver holds the baseline already, so `baseline` is left out


@dataclass(frozen=True)
class Result:
    payload: bytes
    warm: Warm
    status: str
    solver: SolverReport
    notes: tuple[str, ...]  # the estimator's own
    figures: Figures
    drift: float | None
    learned: Baseline | None  # None unless the baseline has changed


@dataclass(frozen=True)
class Failure:
    why: str
    traceback: str = ""
    worker_lost: bool = False


@dataclass
class _WarmState:
    cache: SolveCache = field(default_factory=SolveCache)
    baseline: Baseline | None = None


class Solver:
    """Lives in a solver process, or on a thread. It keeps each stream's warm state until told to forget."""

    def __init__(self) -> None:
        self._warm: dict[int, _WarmState] = {}

    def run(self, job: Job) -> Result | Failure:
        try:
            return _analyse(job, self._warm.setdefault(job.key, _WarmState()))
        except Exception as error:  # noqa: BLE001 - it is reported to the daemon, and costs one spectrum
            self.forget(job.key)  # the warm state may be the cause
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())

    def forget(self, key: int) -> None:
        self._warm.pop(key, None)


def _analyse(job: Job, kept: _WarmState) -> Result:
    spectrum, warm = job.snapshot.solve(kept.cache)
    if not (np.isfinite(spectrum.psd).all() and np.isfinite(spectrum.csd).all()):
        raise FloatingPointError("the spectrum is not finite")
    # An envelope has its signal's unit, but its integral is no velocity.
    figures = measure(
        spectrum, job.bands, job.pairs, () if job.snapshot.settings.envelope else job.units, job.modes
    )
    baseline = kept.baseline if job.keep_baseline else job.baseline
    drift, learned = _follow_baseline(job, baseline, spectrum)
    kept.baseline = learned or baseline
    message = spectrum_message(
        spectrum,
        stream=job.stream,
        seq=job.seq,
        time=job.time,
        frames=job.frames,
        bands=figures.bands,
        notes=job.notes,
        units=job.units,
        pairs=job.pairs,
        modes=job.modes,
    )
    payload = encode_spectrum(message)
    notes = tuple(spectrum.notes)
    return Result(payload, warm, spectrum.status, spectrum.solver, notes, figures, drift, learned)


def _follow_baseline(
    job: Job, baseline: Baseline | None, spectrum: Spectrum
) -> tuple[float | None, Baseline | None]:
    """The drift score, once the baseline is complete, and the new baseline, if this spectrum changed it."""
    if not job.baseline_period:
        return None, None
    if baseline is None or not baseline.suits(spectrum):
        baseline = Baseline.start(spectrum)
    if baseline.completed is not None:
        return baseline.drift(spectrum), None
    learned = baseline.learn(spectrum, job.new_seconds, job.baseline_period)
    return None if learned.completed is None else learned.drift(spectrum), learned
