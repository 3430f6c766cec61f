"""What a message's `index` says: in order, after a gap, a repeat, or a sender that began again.

Only a step back is ambiguous. It is a repeat if those very frames were seen before, and a restart if it
goes back to 0 or comes over a new connection. Otherwise the following messages decide: a restarted sender
carries on from there, and after a straggler the old count resumes.
"""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

# Messages remembered, to recognise a repeat, and the frames of each that identify it.
_HISTORY = 256
_FINGERPRINT_FRAMES = 16
# A recording played twice repeats itself from 0. It surely is a mere resend only this soon after the first.
_RESEND_MESSAGES = 16
_RESEND_SECONDS = 5.0
# This much, carrying on from a step back, proves a restart.
_PROOF_MESSAGES = 8
_PROOF_BYTES = 1 << 20


class Sink(Protocol):
    def accept(self, block: np.ndarray) -> None: ...
    def lose(self, frames: int) -> None: ...
    def repeat(self, frames: int) -> None: ...
    def begin_again(self) -> None: ...


class Sequencer:
    """Passes each frame on to `sink` once, in order, and tells it of everything else."""

    def __init__(self, sink: Sink, longest_gap: float) -> None:
        self.expected: int | None = None
        self._sink = sink
        self._longest_gap = longest_gap
        self._seen: deque[tuple[int, int]] = deque(maxlen=_HISTORY)
        self._held: list[tuple[int, np.ndarray]] = []
        self._connection: object = None

    def take(
        self, index: int | None, block: np.ndarray, connection: object, silence: float, messages: int = 1
    ) -> None:
        """`connection` changes when the sender may have reconnected; `silence` is the wait for this block.

        The block may be several `messages` of one length, joined.
        """
        if index is None:
            self._sink.accept(block)
            if self.expected is not None:
                self.expected += len(block)
        elif self.expected is None or index >= self.expected:
            if self._held:
                self._release(self._drop)
            self._advance(index, block, messages)
        else:
            self._step_back(index, block, connection != self._connection, silence)
        self._connection = connection

    def ends_with(self, index: int | None, frames: int) -> bool:
        """Whether a block that follows this one would be in order."""
        return index is None or index + frames == self.expected

    def _advance(self, index: int, block: np.ndarray, messages: int = 1) -> None:
        if self.expected is not None and index != self.expected:
            if index - self.expected > self._longest_gap:
                self._begin_again()
            else:
                self._sink.lose(index - self.expected)
        step = len(block) // messages
        for start in range(0, len(block), step)[-_HISTORY:]:
            self._seen.append((index + start, _fingerprint(block[start : start + step])))
        self.expected = index + len(block)
        self._sink.accept(block)

    def _step_back(self, index: int, block: np.ndarray, reconnected: bool, silence: float) -> None:
        assert self.expected is not None
        if self._held and index != self._held[-1][0] + len(self._held[-1][1]):
            self._release(self._drop)
        known = (index, _fingerprint(block)) in self._seen
        stale = self.expected - index
        from_start = (self._held[0][0] if self._held else index) == 0
        if index == 0 and (reconnected or not known or silence > _RESEND_SECONDS):
            self._held.append((index, block))
            self._restart()
        elif stale < len(block):
            self._release(self._drop)
            self._sink.repeat(stale)
            self._advance(self.expected, block[stale:])
            self._seen[-1] = (index, _fingerprint(block))
        elif known and not (from_start and len(self._seen) > _RESEND_MESSAGES):
            self._release(self._drop)
            self._sink.repeat(len(block))
        else:
            self._held.append((index, block))
            size = sum(held.nbytes for _, held in self._held)
            if stale == len(block) and not reconnected:
                self._release(self._drop)  # it has caught up with the old count
            elif reconnected or len(self._held) >= _PROOF_MESSAGES or size > _PROOF_BYTES:
                self._restart()

    def _restart(self) -> None:
        self._begin_again()
        self._release(self._advance)

    def _begin_again(self) -> None:
        self.expected = None
        self._seen.clear()
        self._sink.begin_again()

    def _release(self, to: Callable[[int, np.ndarray], None]) -> None:
        held, self._held = self._held, []
        for index, block in held:
            to(index, block)

    def _drop(self, index: int, block: np.ndarray) -> None:
        self._sink.repeat(len(block))


def _fingerprint(block: np.ndarray) -> int:
    return hash(block[:_FINGERPRINT_FRAMES].tobytes())
