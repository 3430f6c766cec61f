"""The estimator's front door: frames in, a Spectrum out."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from spectrad.estimation.arguments import as_frames
from spectrad.estimation.engine import Engine
from spectrad.estimation.ingest.record import MIN_FRAMES
from spectrad.estimation.solving.snapshot import SolveCache
from spectrad.estimation.spectrum import Spectrum


class Tracker:
    """Follows a stream's spectrum, in constant memory.

    `channels` is a count or a list of names. A frame's weight falls by 1/e in `memory` seconds, and with
    None it never does. The settings are bands, poles, prior, method, points and groups.
    """

    def __init__(
        self, rate: float, channels: int | Sequence[str], memory: float | None = 30.0, **settings: Any
    ) -> None:
        self._engine = Engine(rate, channels, memory, **settings)
        self._cache = SolveCache()

    @property
    def rate(self) -> float:
        return self._engine.rate

    @property
    def channels(self) -> tuple[str, ...]:
        return self._engine.channels

    @property
    def memory(self) -> float | None:
        return self._engine.memory

    @property
    def frames(self) -> int:
        """How many frames have been taken in."""
        return self._engine.frames

    def update(self, block: ArrayLike) -> None:
        """Take in frames × channels. NaN, infinite and wild values become gaps."""
        self._engine.update(block)

    def mark_gap(self) -> None:
        """Say that the next block does not follow the last one."""
        self._engine.mark_gap()

    def solve(self) -> Spectrum:
        """The spectrum of what is remembered now. Raises ValueError before there are 16 frames."""
        spectrum, warm = self._engine.snapshot().solve(self._cache)
        self._engine.adopt(warm)
        return spectrum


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
