"""Feeds one stream's blocks to its tracker, for as long as their format stays the same."""

from typing import Any

import numpy as np

from spectrad.service.config.stream_setup import StreamSetup
from spectrad.service.solving.baseline import Baseline
from spectrad.service.streams.events import Events
from spectrad.service.streams.sequence import Sequencer
from spectrad.wire.samples import MAX_INDEX

# A jump of the index by more than a year of samples is a new count, not a loss.
_LONGEST_GAP_SECONDS = 365 * 86400


class Intake:
    def __init__(self, setup: StreamSetup, events: Events, earlier_frames: int) -> None:
        self.setup = setup
        self.frames = earlier_frames
        self.baseline: Baseline | None = None
        self.sequence = Sequencer(self, _LONGEST_GAP_SECONDS * setup.format.rate)
        self._tracker = setup.tracker
        self._events = events
        self._repairs = dict(setup.tracker.repairs)

    def accept(self, block: np.ndarray) -> None:
        self._tracker.update(block)
        self.frames += len(block)

    def lose(self, frames: int) -> None:
        self._tracker.mark_gap()
        self._events.record("lost", frames)

    def repeat(self, frames: int) -> None:
        self._events.record("repeat", frames)

    def begin_again(self) -> None:
        self._tracker.mark_gap()
        self._events.record("sender")

    def report_repairs(self) -> None:
        before, self._repairs = self._repairs, dict(self._tracker.repairs)
        for kind, total in self._repairs.items():
            if total > before[kind]:
                self._events.record(kind, total - before[kind])

    def export(self) -> dict[str, Any]:
        expected = self.sequence.expected
        return {
            "format": dict(vars(self.setup.format)),
            "frames": self.frames,
            "next_index": expected if expected is not None and expected <= MAX_INDEX else None,
            "tracker": self._tracker.export_state(),
            "baseline": self.baseline and self.baseline.export(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._tracker.restore_state(state["tracker"])
        self._repairs = dict(self._tracker.repairs)
        self.frames = int(state["frames"])
        self.sequence.expected = None if state["next_index"] is None else int(state["next_index"])
        if state["baseline"] is not None:
            self.baseline = Baseline.restore(state["baseline"], len(self.setup.format.channels))
