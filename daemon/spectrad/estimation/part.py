"""The solve for one group of live channels, from its evidence to cell means and peaks."""

from dataclasses import dataclass

import numpy as np

from spectrad.approximation.solution import NotConverged, Solution
from spectrad.estimation.classic import solve_classic
from spectrad.estimation.density import Density, diagonal, squared
from spectrad.estimation.fitting import Evidence, Fitted, fit_default
from spectrad.estimation.grid import Mesh
from spectrad.estimation.group import Members
from spectrad.estimation.peaks import Found, find_peaks
from spectrad.estimation.poles import Poles
from spectrad.estimation.settings import Settings
from spectrad.estimation.shaping import Gain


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
    density: Density
    outcome: Solution | NotConverged
    cells: np.ndarray
    peaks: list[list[Found]]


def solve_part(task: Task, members: Members, evidence: Evidence, start: np.ndarray | None) -> Part:
    settings = task.settings
    focused = bool(settings.bands) or settings.poles is not None
    fitted = fit_default(evidence, focused, start if settings.is_default_method else None)
    default = _finish(task, members, evidence, fitted)
    if settings.is_default_method:
        return default
    scales = np.sqrt(evidence.variance)
    try:
        solution = solve_classic(settings, task.poles, default.density, scales, members, task.real, start)
    except (NotConverged, np.linalg.LinAlgError) as error:
        failure = error if isinstance(error, NotConverged) else NotConverged("the prior is singular", 0)
        return Part(members, default.density, failure, default.cells, default.peaks)
    density = Density(solution, None, np.diag(scales), (Gain(),) * len(scales), solution.poles)
    part = _finish(task, members, evidence, Fitted(density, solution))
    # With a poor prior the curve ripples, one bump for each pair of poles, whatever the data.
    for peaks, supported in zip(part.peaks, default.peaks, strict=True):
        peaks[:] = _confirmed(peaks, supported)
    return part


def _finish(task: Task, members: Members, evidence: Evidence, fitted: Fitted) -> Part:
    mesh = Mesh.build(task.edges, fitted.density.poles)
    density, root = fitted.density.closed(mesh, evidence.variance, task.real)
    cells = mesh.cell_means(squared(root))
    if not np.isfinite(cells).all():
        raise np.linalg.LinAlgError("the spectrum is not finite")
    frames = evidence.moments.whole.frames
    peaks = [
        find_peaks(mesh, psd, frames, task.focus, task.real, len(members)) for psd in diagonal(root).T.copy()
    ]
    return Part(members, density, fitted.outcome, cells, peaks)


def _confirmed(peaks: list[Found], supported: list[Found]) -> list[Found]:
    """For each supported peak, the nearest of `peaks` if the two overlap."""
    nearest = [
        (min(peaks, key=lambda peak: abs(peak.angle - other.angle)), other) for other in supported if peaks
    ]
    return list(
        {peak for peak, other in nearest if abs(peak.angle - other.angle) <= 2 * (peak.width + other.width)}
    )
