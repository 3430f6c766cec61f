"""Decides when each stream is saved, and keeps a doubtful state from replacing a good checkpoint."""

import math
import time
from functools import partial

from spectrad.service.storage.checkpoints import Checkpoints
from spectrad.service.streams.stream import Stream
from spectrad.service.telemetry.logs import Throttle

# The longest that one sweep may keep the ingest loop on checkpoints. The other streams wait for the next.
_SWEEP_SECONDS = 0.01
# Saving a little early leaves time for the write, so that the file is never a whole period old.
_SAVE_EARLY = 0.85


class Saver:
    def __init__(self, checkpoints: Checkpoints, period: float, throttle: Throttle) -> None:
        self.checkpoints = checkpoints
        self._period = period
        self._throttle = throttle
        self._saved_at: dict[Stream, float] = {}
        self._kept_after_fault: set[Stream] = set()

    def add(self, stream: Stream) -> None:
        self._saved_at[stream] = -math.inf

    def remove(self, stream: Stream) -> None:
        del self._saved_at[stream]
        self._kept_after_fault.discard(stream)
        self.checkpoints.remove(stream.name)

    def save_some(self, now: float) -> None:
        """Call a few times a second."""
        deadline = time.monotonic() + _SWEEP_SECONDS
        for stream in self._unsaved(now - _SAVE_EARLY * self._period):
            if not self.checkpoints.has_room:
                return
            self._save(stream)
            if time.monotonic() > deadline:
                return

    def save_all(self) -> None:
        for stream in self._unsaved(math.inf):
            self._save(stream)

    def _unsaved(self, saved_before: float) -> list[Stream]:
        return [
            stream
            for stream, saved_at in self._saved_at.items()
            if saved_at < saved_before
            and (stream.unsaved or stream.name in self.checkpoints.failed)
            and not stream.is_suspect
        ]

    def _save(self, stream: Stream) -> None:
        # The stream moves to the end, so that the next sweep begins with those that this one missed.
        del self._saved_at[stream]
        stream.unsaved, self._saved_at[stream] = False, time.monotonic()
        try:
            state = stream.export()
        except Exception as error:  # noqa: BLE001 - a fault with one stream must not end the others
            self.checkpoints.report_fault(stream.name, error)
            return
        # Only after the first fault, since one that recurs would fill the disk.
        if stream.events.totals["fault"] and stream not in self._kept_after_fault:
            self._kept_after_fault.add(stream)
            self.checkpoints.set_aside(stream.name, f"stream {stream.name!r} began anew after a fault")
        # A state is written only if it can be restored.
        verify = partial(Stream.restore, config=stream.config, throttle=self._throttle, now=0.0)
        self.checkpoints.save(stream.name, state, verify)
