"""All the costly work on a snapshot, in one pure function: solve, measure, score and encode."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spectrad.estimation.spectrum import SolverReport, Spectrum
from spectrad.service.solving.baseline import Baseline
from spectrad.service.solving.figures import Band, Figures, measure
from spectrad.wire.spectra import encode_spectrum, spectrum_message


@dataclass(frozen=True)
class Job:
    snapshot: Any
    stream: str
    seq: int
    time: float
    frames: int
    notes: tuple[str, ...]
    bands: tuple[Band, ...]
    pairs: tuple[tuple[int, int], ...]
    baseline: Baseline | None
    baseline_period: float  # 0: no baseline
    new_seconds: float  # of signal, since the stream's previous job


@dataclass(frozen=True)
class Result:
    payload: bytes
    warm: Any
    status: str
    solver: SolverReport
    notes: tuple[str, ...]  # the estimator's own
    figures: Figures
    drift: float | None
    learned: Baseline | None  # None unless the baseline has changed


@dataclass(frozen=True)
class Failure:
    why: str
    worker_lost: bool = False


def analyse(job: Job) -> Result | Failure:
    try:
        return _analyse(job)
    except Exception as error:  # noqa: BLE001 - reported to the daemon, and costs only this one spectrum
        return Failure(f"{type(error).__name__}: {error}")


def _analyse(job: Job) -> Result | Failure:
    spectrum, warm = job.snapshot.solve()
    if not (np.isfinite(spectrum.psd).all() and np.isfinite(spectrum.csd).all()):
        return Failure("the spectrum is not finite")
    figures = measure(spectrum, job.bands, job.pairs)
    drift, learned = _follow_baseline(job, spectrum)
    message = spectrum_message(
        spectrum,
        stream=job.stream,
        seq=job.seq,
        time=job.time,
        frames=job.frames,
        bands=figures.bands,
        notes=job.notes,
    )
    payload = encode_spectrum(message)
    return Result(payload, warm, spectrum.status, spectrum.solver, spectrum.notes, figures, drift, learned)


def _follow_baseline(job: Job, spectrum: Spectrum) -> tuple[float | None, Baseline | None]:
    if not job.baseline_period:
        return None, None
    baseline = job.baseline if job.baseline and job.baseline.suits(spectrum) else Baseline.start(spectrum)
    if baseline.completed is not None:
        return baseline.drift(spectrum), None
    learned = baseline.learn(spectrum, job.new_seconds, job.baseline_period)
    return None if learned.completed is None else learned.drift(spectrum), learned
