"""Adds many short unbroken runs to the moments at once, so that frequent gaps cost no call for each.

The sums are those that an `Accumulator` for each run would give, if all had the same origin.
"""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.estimation.sums.accumulator import MIN_SPANS
from spectrad.estimation.sums.cascade import BLOCK, Cascade
from spectrad.estimation.sums.moments import Gram, Moments

# From here on, the block Gram matrix of an Accumulator is the quicker way.
_LONGEST = 1024


@dataclass(frozen=True)
class UnbrokenRun:
    """Unbroken frames, as channels × frames, and the frames by which they have aged before the next run."""

    frames: np.ndarray
    pause: float = 0.0


def is_short(frames: int, cascade: Cascade) -> bool:
    """Such a run ends before the bank settles, so its transient need not be followed."""
    return frames - cascade.lags <= min(MIN_SPANS * cascade.span, _LONGEST)


def with_short_runs(moments: Moments, runs: list[UnbrokenRun], decay: float) -> Moments:
    """As of the end of the last run's pause."""
    if not runs:
        return moments
    lengths = np.array([run.frames.shape[1] for run in runs])
    counts = np.maximum(lengths - moments.cascade.lags, 0)
    ages = (counts + [run.pause for run in runs])[::-1].cumsum()[::-1]
    moments = moments.about(moments.mean()).faded(decay ** ages[0])
    if not counts.any():
        return moments
    blocks = -(-counts // BLOCK)
    owners = np.repeat(np.arange(len(runs)), blocks)
    places = np.arange(len(owners)) - (blocks.cumsum() - blocks)[owners]
    frames = np.hstack([run.frames for run in runs]) - moments.origin[:, None]
    rows = _block_rows(moments.cascade, frames, (lengths.cumsum() - lengths)[owners] + BLOCK * places, places)

    unfold = moments.cascade.unfold[: counts.max()]
    in_run = BLOCK * places[:, None] + np.arange(len(unfold))
    counted = in_run < counts[owners, None]
    weights = decay ** (ages[owners, None] - 1 - in_run)[counted]
    states = np.ones((len(weights), len(moments.whole.matrix)), rows.dtype)
    stacked = unfold.reshape(-1, unfold.shape[2]) @ rows.swapaxes(1, 2)
    states[:, :-1] = stacked.reshape(*counted.shape, -1)[counted]
    states *= np.sqrt(weights)[:, None]
    gram = Gram(states.T @ states.conj(), float(weights.sum()), float(weights @ weights))
    return replace(moments, whole=moments.whole + gram)


def _block_rows(cascade: Cascade, frames: np.ndarray, starts: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(blocks, channels, frames and state). `places` counts the blocks within each run."""
    width = cascade.lags + BLOCK
    rows = np.zeros((len(starts), len(frames), width + cascade.states), frames.dtype)
    # A run's last block reaches into the next run, but no frame that counts depends on that part.
    rows[:, :, :width] = frames.take(starts[:, None] + np.arange(width), axis=1, mode="clip").swapaxes(0, 1)
    for place in range(1, places.max() + 1):
        later = np.flatnonzero(places == place)
        rows[later, :, width:] = rows[later - 1] @ cascade.advance[BLOCK].T
    return rows
