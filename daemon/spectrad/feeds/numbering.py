"""Numbers a stream's frames, and skips numbers where frames were lost, so that the daemon marks a gap."""

from time import monotonic

from spectrad.feeds.outbox import Outbox, WhenFull
from spectrad.wire.samples import MAX_INDEX, Samples

# Pipes and networks delay samples by seconds without losing any. Later than this, the sensor was off.
_LONGEST_DELAY = 10.0


class NumberedStream:
    def __init__(self, outbox: Outbox, name: str, when_full: WhenFull = "drop") -> None:
        self.name = name
        self._outbox = outbox
        self._when_full = when_full
        self._index = 0
        self._lost = 0  # since the last block
        self._interrupted = False
        self._last_arrival = 0.0
        self._due = 0.0  # when the signal that has come so far runs out, played in real time

    def send(self, samples: Samples) -> None:
        """Samples that have an index keep it, since their source knows best what it lost."""
        assert samples.rate
        frames = len(samples.data)
        if samples.index is None:
            samples.index = self._index and self._index + self._missed(frames, samples.rate)
        if samples.index + frames > MAX_INDEX:
            samples.index = 0
        self._index, self._lost, self._interrupted = samples.index + frames, 0, False
        self._outbox.put(self.name, samples, self._when_full)
        self._last_arrival = monotonic()
        self._due = max(self._last_arrival, self._due) + frames / samples.rate

    def lose(self, frames: int) -> None:
        self._lost += frames

    def interrupt(self) -> None:
        """The source is gone. The time until its next block tells how many frames were lost."""
        self._interrupted = True

    def _missed(self, frames: int, rate: float) -> int:
        """How many frames are missing before a block of so many that comes now."""
        now = monotonic()
        is_late = now - self._due > _LONGEST_DELAY + frames / rate and self._when_full != "wait"
        if self._interrupted or is_late:
            return max(1, self._lost, round((now - self._last_arrival) * rate) - frames)
        return self._lost
