"""Adds many short unbroken runs to the moments at once, so that frequent gaps cost no call for each.

The sums are those that an `Accumulator` for each run would give, if all had the same origin.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spectrad.estimation.sums.accumulator import MIN_SPANS
from spectrad.estimation.sums.cascade import BLOCK, Cascade
from spectrad.estimation.sums.moments import Gram, Moments

# From here on, the block Gram matrix of an Accumulator is the quicker way.
_LONGEST = 2048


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
    cascade, starts = moments.cascade, (lengths.cumsum() - lengths)[owners] + BLOCK * places
    block, frame = np.nonzero(BLOCK * places[:, None] + np.arange(BLOCK) < counts[owners, None])
    weights = decay ** (ages[owners[block]] - 1 - BLOCK * places[block] - frame)

    m, edge = len(frames), (cascade.lags + 1) * len(frames)
    states = np.ones((len(weights), len(moments.whole.matrix)), frames.dtype)
    # With time running backwards, a frame and its lags lie side by side.
    windows = sliding_window_view(frames.T[::-1].ravel(), edge)[::m][::-1]
    states[:, :edge] = windows[starts[block] + frame]
    rows, advance = _block_rows(cascade, frames, starts, places), cascade.advance[: min(counts.max(), BLOCK)]
    bank = rows.reshape(-1, rows.shape[2]) @ advance.reshape(-1, rows.shape[2]).T
    bank = bank.reshape(len(rows), m, len(advance), cascade.states).transpose(0, 2, 3, 1)
    states[:, edge:-1] = bank[block, frame].reshape(len(states), -1)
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
