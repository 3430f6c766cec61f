"""The estimator's front door: frames in, a Spectrum out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectrad.estimation import state
from spectrad.estimation.arguments import as_frames, channel_names, positive
from spectrad.estimation.blas import one_blas_thread
from spectrad.estimation.fitting import Start
from spectrad.estimation.history import REPAIRS, History
from spectrad.estimation.poles import choose_poles
from spectrad.estimation.record import MIN_FRAMES
from spectrad.estimation.screening import CHUNK
from spectrad.estimation.settings import Settings
from spectrad.estimation.snapshot import Snapshot, Warm
from spectrad.estimation.spectrum import Spectrum

# Frames wait in a buffer of about this many samples, so that a small update is only a copy.
_BUFFER_SAMPLES, _BUFFER_CHUNKS = 131_072, (4, 128)
_MIN_MEMORY_FRAMES = 32


class NotEnoughData(ValueError):
    """There are too few frames to say anything yet."""


class Tracker:
    """Follows a stream's spectrum, in constant memory.

    `channels` is a count or a list of names. A frame's weight falls by 1/e in `memory` seconds, and with
    None it never does. The settings are bands, poles, prior, method, points and groups.
    """

    def __init__(
        self, rate: float, channels: int | Sequence[str], memory: float | None = 30.0, **settings: Any
    ) -> None:
        self._rate = positive("rate", rate, "a positive number of Hz")
        forever = memory is None or memory == math.inf
        self._memory = (
            None if forever else positive("memory", memory, "a positive number of seconds, or None")
        )
        self._channels = channel_names(channels)
        self._settings = Settings.parse(**settings)
        self._settings.check_stream(self._rate, len(self._channels))
        self._groups = self._settings.grouping(self._channels)
        self._frames = 0
        self._warm: Warm = {}
        self._reported = dict.fromkeys(REPAIRS, 0)
        # The first block says whether the stream is real or complex.
        self._history: History | None = None
        self._buffer = np.empty((len(self._channels), 0))
        self._held = 0
        self._breaks: list[int] = []

    @property
    def rate(self) -> float:
        return self._rate

    @property
    def channels(self) -> tuple[str, ...]:
        return self._channels

    @property
    def memory(self) -> float | None:
        return self._memory

    @property
    def frames(self) -> int:
        """How many frames have been taken in."""
        return self._frames

    def update(self, block: ArrayLike) -> None:
        """Take in frames × channels. NaN, infinite and wild values become gaps."""
        frames = as_frames("block", block, len(self._channels))
        count, is_complex = len(frames), frames.dtype.kind == "c"
        if not count:
            return
        if self._history is None:
            self._adopt_history(self._new_history(real=not is_complex))
        elif is_complex and self._history.real:
            raise ValueError("block is complex, but this Tracker's first block was real")
        self._frames += count
        while len(frames) >= (room := self._buffer.shape[1] - self._held):
            self._hold(frames[:room])
            self._drain()
            frames = frames[room:]
        self._hold(frames)

    def mark_gap(self) -> None:
        """Say that the next block does not follow the last one."""
        if self._breaks[-1:] != [self._held]:
            self._breaks.append(self._held)

    def solve(self) -> Spectrum:
        """The spectrum of what is remembered now. Raises ValueError before there are 16 frames."""
        spectrum, self._warm = snapshot(self).solve()
        return spectrum

    def _new_history(self, real: bool) -> History:
        settings = self._settings
        if real:
            settings.check_real()
        poles = choose_poles(settings.poles, settings.bands, self._rate, real)
        decay = math.exp(-1 / max(self._memory * self._rate, _MIN_MEMORY_FRAMES)) if self._memory else 1.0
        return History(self._groups, poles, decay, real)

    def _adopt_history(self, history: History) -> None:
        m = len(self._channels)
        chunks = int(np.clip(_BUFFER_SAMPLES // (m * CHUNK), *_BUFFER_CHUNKS))
        self._history, self._held, self._breaks = history, 0, []
        self._buffer = np.empty((m, chunks * CHUNK), float if history.real else complex)

    def _hold(self, frames: np.ndarray) -> None:
        end = self._held + len(frames)
        self._buffer[:, self._held : end] = frames.T
        self._held = end

    def _drain(self) -> None:
        """Pass on the whole chunks."""
        assert self._history
        if count := self._held - self._held % CHUNK:
            with one_blas_thread():
                self._history.add(self._buffer[:, :count], np.array(self._breaks, int))
            self._held -= count
            self._buffer[:, : self._held] = self._buffer[:, count : count + self._held]
            self._breaks = [frame - count for frame in self._breaks if frame >= count]

    def _present(self) -> History:
        """A copy of the history with the last frames in it, which here must wait for their chunk to fill."""
        assert self._history
        self._drain()
        with one_blas_thread():
            history = self._history.copy()
            history.add(self._buffer[:, : self._held], np.array(self._breaks, int))
        self._reported = {kind: max(self._reported[kind], history.repairs[kind].total) for kind in REPAIRS}
        return history


def estimate(samples: ArrayLike, rate: float, **settings: Any) -> Spectrum:
    """The spectrum of a whole record of frames × channels. The settings are those of `Tracker`."""
    frames = as_frames("samples", samples, None)
    if frames.shape[1] > max(len(frames), MIN_FRAMES):
        raise ValueError(f"samples must be frames × channels, but has shape {frames.shape}; transpose it")
    tracker = Tracker(
        rate, settings.pop("channels", frames.shape[1]), settings.pop("memory", None), **settings
    )
    tracker.update(frames)
    return tracker.solve()


# What the service needs of a Tracker. These are functions so that they are not part of the public class.


def snapshot(tracker: Tracker) -> Snapshot:
    if tracker.frames < MIN_FRAMES:
        raise NotEnoughData(f"a spectrum needs at least {MIN_FRAMES} frames, and there are {tracker.frames}")
    return Snapshot(tracker.rate, tracker.channels, tracker._settings, tracker._present(), tracker._warm)


def adopt(tracker: Tracker, warm: Warm) -> None:
    tracker._warm = warm


def repairs(tracker: Tracker) -> dict[str, int]:
    """Counts of frames not finite, frames wild, and changes of level, as of the last snapshot."""
    return tracker._reported


def export_state(tracker: Tracker) -> dict[str, Any]:
    with one_blas_thread():
        history = tracker._history and state.export_history(tracker._present())
    warm = [
        {"members": list(members), "multiplier": start.multiplier}
        for members, start in tracker._warm.items()
        if start.multiplier is not None
    ]
    return {"rate": tracker.rate, "frames": tracker.frames, "history": history, "warm": warm}


def restore_state(tracker: Tracker, saved: dict[str, Any]) -> None:
    """Raises ValueError if `saved` is malformed, or was made for another rate, groups or bank."""
    try:
        if not math.isclose(saved["rate"], tracker.rate):
            raise ValueError(f"it was made at {saved['rate']:g} Hz")
        warm = {tuple(entry["members"]): Start(state.finite(entry["multiplier"])) for entry in saved["warm"]}
        frames = int(saved["frames"])
        if saved["history"] is not None:
            history = tracker._new_history(bool(saved["history"]["real"]))
            state.restore_history(history, saved["history"])
            tracker._adopt_history(history)
            tracker._reported = {kind: repair.total for kind, repair in history.repairs.items()}
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"its estimator state is malformed ({type(error).__name__}: {error})") from error
    tracker._frames, tracker._warm = frames, warm
