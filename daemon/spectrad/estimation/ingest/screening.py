"""Tells samples from garbage.

Frames are judged in chunks of fixed length, so the verdict does not depend on how the stream was cut.
Each channel has a reference, a centre and a spread, that follows it slowly. A chunk whose extremes are
near the reference passes at the cost of finding them. Any other is looked at sample by sample.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass

import numpy as np

from spectrad.estimation.sums.moments import total_weight

CHUNK = 256
# Squares and their sums must not overflow.
_LARGEST = 1e100
# The following are in spreads. A spread is half of a chunk's range, some 3σ for noise.
_ORDINARY = 8.0
_LONE_SPIKE, _SPIKE_FRAMES = 1000.0, 3
_WILD = 1e4
# An impact passes through the levels in between as it rings down, and no sensor has more range than this.
_RINGING_FRAMES, _LARGEST_IMPACT = 8, 1e7
# The spread moves by at most these factors a chunk: an impact must not become the reference, and a
# ring-down must be followed.
_PACE = 0.01, 2.0
_MIN_JUDGED = 8
# A massive change is real once it has lasted this share of what is remembered, and this many frames.
_HOLD_SHARE, _HOLD_FRAMES = 0.25, 512

# The columns of a channel's state.
CENTRE, SPREAD, SEEN, WILD_RUN, WILD_SEEN, QUIET_RUN, STILL, LAST, DOWN = range(9)


@dataclass(frozen=True)
class Verdict:
    """On some whole chunks. `valid` is None if all is well, else channels × frames."""

    frames: slice
    valid: np.ndarray | None = None
    non_finite: int = 0
    glitches: int = 0
    changed: tuple[int, ...] = ()  # channels whose past no longer describes them


class Screen:
    def __init__(self, channels: int, decay: float) -> None:
        self.decay = decay
        # Where nothing is to be forgotten, a loud past goes only if it cannot have been signal.
        self._fall = _WILD if decay < 1 else _LARGEST_IMPACT
        self.state = np.zeros((channels, 9))
        self.state[:, [CENTRE, LAST]] = np.nan

    def copy(self) -> "Screen":
        twin = copy(self)
        twin.state = self.state.copy()
        return twin

    @property
    def still(self) -> np.ndarray:
        """For how many frames each channel has not changed."""
        return self.state[:, STILL]

    def judge(self, frames: np.ndarray) -> Iterator[Verdict]:
        """`frames` is channels × whole chunks, or less than one chunk."""
        size = min(CHUNK, frames.shape[1])
        # One real number that any fault in either part of a complex sample shows up in.
        with np.errstate(all="ignore"):
            values = frames.real + np.sqrt(0.5) * frames.imag if frames.dtype.kind == "c" else frames
        chunks = values.reshape(len(values), -1, size)
        lows, highs = chunks.min(axis=2), chunks.max(axis=2)
        done = 0
        while done < chunks.shape[1]:
            ordinary, down = self._ordinary(chunks[:, done:], lows[:, done:], highs[:, done:])
            calm = np.logical_and.reduce(ordinary)
            count = max(len(calm) if calm.all() else int(calm.argmin()), 1)
            stretch, span = slice(done, done + count), slice(done * size, (done + count) * size)
            self._count_still(lows[:, stretch], highs[:, stretch], size)
            if calm[0] and not down.any():
                self._age(count * size, slice(None))
                yield Verdict(span)
            else:
                yield self._inspect(values[:, span], span, np.flatnonzero(~ordinary[:, 0]), down)
            done += count

    def _ordinary(self, chunks: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which chunks of which channels hold no news, and the channels that go on being all NaN."""
        centre, spread = self.state[:, CENTRE, None], self.state[:, SPREAD, None]
        with np.errstate(all="ignore"):
            near = (highs - centre <= _ORDINARY * spread) & (centre - lows <= _ORDINARY * spread)
            ordinary = near & ((highs == lows) | (highs - lows >= spread * (2 / _ORDINARY)))
        down = self.state[:, DOWN] > 0
        if down.any():
            ordinary[down] = ~np.isfinite(chunks[down]).any(axis=2)
        return ordinary, down & ordinary[:, 0]

    def _count_still(self, lows: np.ndarray, highs: np.ndarray, size: int) -> None:
        before = np.column_stack([self.state[:, LAST], highs[:, :-1]])
        still = ((lows == before) & (highs == before))[:, ::-1]
        self.state[:, STILL] = np.where(
            still.all(axis=1), self.state[:, STILL] + still.shape[1] * size, still.argmin(axis=1) * size
        )
        self.state[:, LAST] = highs[:, -1]

    def _age(self, count: int, channels: slice | np.ndarray) -> None:
        fade = self.decay**count
        self.state[channels, SEEN] = self.state[channels, SEEN] * fade + total_weight(self.decay, count)
        self.state[channels, WILD_SEEN] *= fade
        self.state[channels, WILD_RUN] = self.state[channels, QUIET_RUN] = 0

    def _inspect(self, values: np.ndarray, span: slice, suspects: np.ndarray, down: np.ndarray) -> Verdict:
        finite = np.isfinite(values)
        valid, changed = finite.copy(), []
        plain = ~down
        plain[suspects] = False
        self._age(values.shape[1], plain)
        for channel in suspects:
            self.state[channel, DOWN] = not finite[channel].any()
            valid[channel] = possible = np.abs(values[channel]) <= _LARGEST
            if possible.any():
                valid[channel, possible.copy()], lasting = self._follow(channel, values[channel, possible])
                changed += [int(channel)] * lasting
        faults = int((~finite).any(axis=0).sum()), int((finite & ~valid).any(axis=0).sum())
        return Verdict(span, None if valid.all() else valid, *faults, tuple(changed))

    def _follow(self, channel: int, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """Which of a channel's values are samples, and whether it has changed for good."""
        state, changed = self.state[channel], False
        if not state[SPREAD]:
            constant = state[CENTRE]
            state[CENTRE], state[SPREAD] = _reference(values)
            changed = bool(abs(constant - state[CENTRE]) > _WILD * state[SPREAD] > 0)
            if not state[SPREAD]:
                self._age(len(values), np.array([channel]))
                return _plausible(values, state[CENTRE]), False
        wild = _wild(np.abs(values - state[CENTRE]) / state[SPREAD])
        kept, hold = values[~wild], max(_HOLD_SHARE * state[SEEN], _HOLD_FRAMES)
        # A value that is stuck is no signal, however long it lasts.
        moving = int(wild.sum()) if wild.any() and np.ptp(values[wild]) else 0
        spread = np.ptp(kept) / 2 if len(kept) >= _MIN_JUDGED else 0.0
        wild_run = state[WILD_RUN] + moving if 2 * moving > len(values) else 0
        quiet_run = (
            state[QUIET_RUN] + len(kept) if 0 < spread < state[SPREAD] / self._fall and _steady(kept) else 0
        )
        self._age(len(kept), np.array([channel]))
        state[WILD_RUN], state[QUIET_RUN] = wild_run, quiet_run
        state[WILD_SEEN] += moving
        if max(wild_run, quiet_run) >= hold:
            state[:STILL] = 0
            state[CENTRE] = np.nan
            return self._follow(channel, values)[0], True
        if moving and state[WILD_SEEN] - wild_run >= 2 * hold:
            # It keeps coming back, like the other level of a square wave.
            state[SPREAD], state[WILD_SEEN] = np.abs(values - state[CENTRE]).max(), 0
            return np.ones(len(values), bool), changed
        if len(kept) >= _MIN_JUDGED and not quiet_run:
            state[CENTRE] = np.median(kept)
            if spread:
                state[SPREAD] *= np.clip(spread / state[SPREAD], *_PACE)
        return ~wild, changed


def _reference(values: np.ndarray) -> tuple[float, float]:
    """The first centre and spread, from values of which any number may be stuck, or up to half wild."""
    moving = values[1:][values[1:] != values[:-1]]
    judged = moving if len(moving) >= _MIN_JUDGED else values
    centre = np.median(judged)
    distances = np.abs(judged - centre)
    # These two agree for noise. The second also covers both levels of a pulse train.
    narrow, wide = np.quantile(distances, [0.5, 0.9], method="lower") * [4.4, 1.7]
    if wide > _LARGEST_IMPACT * narrow > 0:
        return centre, narrow
    return centre, wide or distances[_plausible(judged, centre)].max()


def _steady(values: np.ndarray) -> bool:
    first, second = map(np.ptp, np.array_split(values, 2))
    return first <= _ORDINARY * second


def _plausible(values: np.ndarray, constant: float) -> np.ndarray:
    """Beside a constant, the only scale is the constant itself."""
    return np.abs(values - constant) <= (_LARGEST_IMPACT * abs(constant) or np.inf)


def _wild(distances: np.ndarray) -> np.ndarray:
    far = distances > _LONE_SPIKE
    between = np.count_nonzero((distances > _ORDINARY) & (distances <= _WILD))
    if np.count_nonzero(distances > _ORDINARY) <= _SPIKE_FRAMES:
        return far
    return distances > (_LARGEST_IMPACT if between >= _RINGING_FRAMES else _WILD)
