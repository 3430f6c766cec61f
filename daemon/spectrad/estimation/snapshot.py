"""A Tracker's state at one moment, which can be solved elsewhere while the Tracker goes on."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from spectrad.approximation.solution import NotConverged, Solution
from spectrad.approximation.systems import hermitian
from spectrad.estimation import notes
from spectrad.estimation.blas import one_blas_thread
from spectrad.estimation.density.mesh import cell_edges, frequency_grid
from spectrad.estimation.fit.rational import Start
from spectrad.estimation.group_solve import Part, Task, solve_part
from spectrad.estimation.ingest.group import Members
from spectrad.estimation.ingest.history import History
from spectrad.estimation.settings import Settings
from spectrad.estimation.spectrum import Peak, SolverReport, Spectrum
from spectrad.estimation.sums.covariance import Measured

# Each group's last Λ. It is small, travels with the stream, and is saved in its checkpoints.
Warm = dict[Members, np.ndarray]


@dataclass
class SolveCache:
    """What one stream's solves hand to the next. It stays where they run, and losing it only costs time."""

    starts: dict[Members, Start] = field(default_factory=dict)


@dataclass(frozen=True)
class Snapshot:
    rate: float
    channels: tuple[str, ...]
    settings: Settings
    history: History
    warm: Warm

    def solve(self, cache: SolveCache | None = None) -> tuple[Spectrum, Warm]:
        cache = cache or SolveCache()
        began, real = time.perf_counter(), self.history.real
        freq = frequency_grid(self.rate, real, self.settings.bands, self.settings.points)
        to_angle = 2 * np.pi / self.rate
        focus = to_angle * np.reshape(self.settings.bands, (-1, 2))
        task = Task(self.settings, self.history.poles, real, to_angle * cell_edges(freq), focus)
        parts, problems = [], []
        with one_blas_thread():
            live, constant = self._measure()
            for members, measured in live.items():
                start = replace(cache.starts.get(members, Start()), multiplier=self.warm.get(members))
                try:
                    parts.append(solve_part(task, members, measured, start))
                except np.linalg.LinAlgError as error:
                    problems.append(notes.unsolved(self._names(members), str(error)))
        problems += [
            notes.unconverged(self._names(part.members), part.fitted.outcome)
            for part in parts
            if isinstance(part.fitted.outcome, NotConverged)
        ]
        absent = set(range(len(self.channels))).difference(constant, *live)
        surging = {
            member for members, measured in live.items() if measured.surges.any() for member in members
        }
        remarks = [
            *notes.repaired(self.history.recent_repairs()),
            *notes.left_out(self._names(constant), self._names(absent)),
            *notes.dependent([self._names(members) for members in _dependent(live)]),
            *notes.surging(self._names(surging)),
            *notes.grouped([self._names(part.members) for part in parts]),
            *notes.unused_settings(self.settings),
        ]
        degraded = bool(problems) or not (live or constant)
        cache.starts = {part.members: part.fitted.end for part in parts}
        warm = {
            members: end.multiplier for members, end in cache.starts.items() if end.multiplier is not None
        }
        return self._spectrum(freq, parts, degraded, problems + remarks, began), warm

    def _names(self, channels: Members | set[int]) -> list[str]:
        return [self.channels[channel] for channel in sorted(channels)]

    def _measure(self) -> tuple[dict[Members, Measured], set[int]]:
        """The moments of each set of channels that vary, and the channels that do not."""
        live, constant = {}, self.history.constant_channels()
        for members, record in (source for group in self.history.groups for source in group.sources()):
            if measured := record.measure():
                constant.update(np.array(members)[measured.variance < _SMALLEST_VARIANCE].tolist())
                # A model that took a surge for a steady signal would spoil the other channels too.
                for surging in (False, True):
                    chosen = (measured.surges > 0) == surging
                    kept = [k for k, member in enumerate(members) if chosen[k] and member not in constant]
                    if kept:
                        whole = len(kept) == len(members)
                        live[tuple(members[k] for k in kept)] = measured if whole else measured.select(kept)
        return live, constant

    def _spectrum(
        self, freq: np.ndarray, parts: list[Part], degraded: bool, remarks: list[str], began: float
    ) -> Spectrum:
        m, sides, to_hz = len(self.channels), 2 if self.history.real else 1, self.rate / (2 * np.pi)
        csd = np.zeros((len(freq), m, m), complex)
        for part in parts:
            csd[:, np.array(part.members)[:, None], part.members] = hermitian(part.cells) * (
                sides / self.rate
            )
        peaks = [
            Peak(channel, found.angle * to_hz, found.power * sides, found.width * to_hz)
            for part in parts
            for channel, own in zip(part.members, part.peaks, strict=True)
            for found in own
        ]
        solutions = [part.fitted.outcome for part in parts if isinstance(part.fitted.outcome, Solution)]
        solver = SolverReport(
            iterations=max((part.fitted.outcome.iterations for part in parts), default=0),
            residual=max((float(solution.residual) for solution in solutions), default=0.0),
            warm=bool(solutions) and all(solution.warm for solution in solutions),
            seconds=time.perf_counter() - began,
        )
        return Spectrum(
            rate=self.rate,
            channels=self.channels,
            groups=tuple(part.members for part in parts),
            freq=freq,
            psd=np.einsum("fii->fi", csd).real.copy(),
            csd=csd,
            peaks=sorted(peaks, key=lambda peak: -peak.power),
            status="degraded" if degraded else "ok",
            notes=remarks,
            solver=solver,
            _densities=tuple(part.fitted.density for part in parts),
        )


# Below this, products of moments underflow.
_SMALLEST_VARIANCE = 1e-250
# A combination of channels this far down is rounding, float32's included.
_DEPENDENT = 1e-12


def _dependent(live: dict[Members, Measured]) -> list[Members]:
    """The sets of channels of which one is a copy or a sum of the others."""
    found = []
    for members, measured in live.items():
        scales = np.sqrt(measured.variance)
        powers, axes = np.linalg.eigh(measured.moments.newest_covariance() / scales / scales[:, None])
        involved = np.linalg.norm(axes[:, powers < _DEPENDENT], axis=1) > 1e-4
        if involved.any():
            found.append(tuple(np.array(members)[involved].tolist()))
    return found
