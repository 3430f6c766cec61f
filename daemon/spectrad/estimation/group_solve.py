"""The solve for one group of live channels, from its moments to cell means and peaks."""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.approximation.solution import NotConverged
from spectrad.estimation.density.gains import Gain
from spectrad.estimation.density.mesh import Mesh
from spectrad.estimation.density.poles import Poles
from spectrad.estimation.density.rational import RationalDensity, diagonal, squared
from spectrad.estimation.findings.peaks import Found, find_peaks
from spectrad.estimation.fit.classic import solve_classic
from spectrad.estimation.fit.rational import Fitted, Start, fit_default
from spectrad.estimation.ingest.group import Members
from spectrad.estimation.settings import Settings
from spectrad.estimation.sums.covariance import Measured


@dataclass(frozen=True)
class Task:
    """What all groups of a stream have in common. Frequencies are angles."""

    settings: Settings
    poles: Poles
    real: bool
    edges: np.ndarray
    focus: np.ndarray


@dataclass(frozen=True)
class Part:
    members: Members
    fitted: Fitted
    cells: np.ndarray
    peaks: list[list[Found]]


def solve_part(task: Task, members: Members, measured: Measured, start: Start) -> Part:
    settings = task.settings
    focused = bool(settings.bands) or settings.poles is not None
    if settings.is_default_method:
        return _finish(task, members, measured, fit_default(measured, focused, start))
    fitted = fit_default(measured, focused, replace(start, multiplier=None))
    default = _finish(task, members, measured, fitted)
    fitted, scales = default.fitted, np.sqrt(measured.variance)
    try:
        solution = solve_classic(
            settings.method,
            settings.prior,
            task.poles,
            settings.poles is not None,
            fitted.density,
            scales,
            members,
            task.real,
            start.multiplier,
        )
    except (NotConverged, np.linalg.LinAlgError) as error:
        failure = error if isinstance(error, NotConverged) else NotConverged("the prior is singular", 0)
        return replace(default, fitted=replace(fitted, outcome=failure, end=Start()))
    density = RationalDensity(solution, None, np.diag(scales), (Gain(),) * len(scales), solution.poles)
    end = replace(fitted.end, multiplier=solution.multiplier)
    part = _finish(task, members, measured, Fitted(density, solution, end, fitted.frames))
    # With a poor prior the curve ripples, one bump for each pair of poles, whatever the data.
    return replace(part, peaks=[_confirmed(*pair) for pair in zip(part.peaks, default.peaks, strict=True)])


def _finish(task: Task, members: Members, measured: Measured, fitted: Fitted) -> Part:
    mesh = Mesh.build(task.edges, fitted.density.poles)
    density, root = fitted.density.closed(mesh, measured.variance, task.real)
    cells = mesh.cell_means(squared(root))
    if not np.isfinite(cells).all():
        raise np.linalg.LinAlgError("the spectrum is not finite")
    frames, curves = fitted.frames, diagonal(root).T.copy()
    peaks = [find_peaks(mesh, curve, frames, task.focus, task.real, len(members)) for curve in curves]
    return Part(members, replace(fitted, density=density), cells, peaks)


def _confirmed(peaks: list[Found], supported: list[Found]) -> list[Found]:
    """For each supported peak, the nearest of `peaks` if the two overlap."""
    nearest = [
        (min(peaks, key=lambda peak: abs(peak.angle - other.angle)), other) for other in supported if peaks
    ]
    return list(
        {peak for peak, other in nearest if abs(peak.angle - other.angle) <= 2 * (peak.width + other.width)}
    )
