"""All streams: routes each message to its own, and starts, saves and evicts them."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from spectrad.service.config.schema import Config
from spectrad.service.config.stream_setup import configured_width
from spectrad.service.storage.checkpoints import Checkpoints
from spectrad.service.streams.joining import SMALL_BYTES, Joiner
from spectrad.service.streams.stream import Stream, message_format
from spectrad.service.streams.turns import Turns
from spectrad.service.telemetry.logs import Throttle, log
from spectrad.service.telemetry.metrics import Metrics
from spectrad.wire.errors import Rejected
from spectrad.wire.raw import decode_raw
from spectrad.wire.samples import Samples, decode_name, decode_samples

# The longest that one sweep may keep the ingest loop on checkpoints; the rest wait for the next.
_SAVE_SECONDS = 0.02
# Saving a little early leaves time for the write, so that the file is never a whole period old.
_SAVE_EARLY = 0.85


class Streams:
    def __init__(
        self,
        config: Config,
        solves: Turns,
        checkpoints: Checkpoints | None,
        metrics: Metrics,
        throttle: Throttle,
    ) -> None:
        self._config = config
        self._solves = solves
        self._checkpoints = checkpoints
        self._metrics = metrics
        self._throttle = throttle
        self._by_name: dict[bytes, Stream] = {}
        self._saved: dict[Stream, float] = {}
        self._baseline_resets: deque[Stream] = deque()
        self._raw = {
            name.encode(): (raw.dtype, configured_width(config.for_stream(name)), raw.tags)
            for name, raw in config.raw_sources.items()
        }

    def all(self) -> list[Stream]:
        """For any thread."""
        return list(self._by_name.values())

    def reset_baseline(self, name: str) -> bool:
        """For any thread; it takes effect at the next sweep."""
        if stream := self._by_name.get(name.encode(errors="surrogatepass")):
            self._baseline_resets.append(stream)
        return stream is not None

    def take(self, messages: Iterable[tuple[bytes, bytes]], connection: int, now: float) -> None:
        runs: dict[bytes, Joiner] = {}
        for name, payload in messages:
            if run := runs.get(name):
                if run.admit(payload):
                    continue
                self._end_run(name, runs.pop(name), connection, now)
            try:
                samples = self._decode(name, payload)
                stream = self._by_name.get(name) or self._open(name, samples, now)
                self._feed(stream, samples, connection, now)
            except Exception as error:  # noqa: BLE001 - a fault with one stream must not end the others
                self._refuse(name, error)
            else:
                small = len(payload) <= SMALL_BYTES and name not in self._raw
                if small and stream.intake.sequence.ends_with(samples.index, len(samples.data)):
                    runs[name] = Joiner(samples, payload)
        for name, run in runs.items():
            self._end_run(name, run, connection, now)

    def sweep(self, now: float) -> None:
        while self._baseline_resets:
            stream = self._baseline_resets.popleft()
            stream.reset_baseline()
            self._throttle.report("baseline", stream.name, "learning a new baseline", logging.INFO)
        for stream in self.all():
            if not stream.stale and stream.is_silent(now):
                stream.stale = True
                self._solves.mark_stale(stream)
                self._throttle.report(
                    "stale", stream.name, f"stale: no samples for {now - stream.heard:.0f} s"
                )
            # A restored stream's time starts anew: the daemon's absence is not the sender's.
            if stream.stale and now - max(stream.heard, stream.created) > stream.config.evict_after:
                self._evict(stream, "it has been silent for longer than evict_after")
        self.save(now - _SAVE_EARLY * self._config.checkpoint_interval, time.monotonic() + _SAVE_SECONDS)

    def save(self, last_saved_before: float = math.inf, deadline: float = math.inf) -> None:
        if self._checkpoints is None:
            return
        for stream, saved in list(self._saved.items()):
            if saved < last_saved_before and (stream.unsaved or stream.name in self._checkpoints.failed):
                # Moved to the end, so that the next sweep begins with those that this one missed.
                del self._saved[stream]
                stream.unsaved, self._saved[stream] = False, time.monotonic()
                self._checkpoints.save(stream.name, stream.export())
                if time.monotonic() > deadline:
                    return

    def restore(self) -> None:
        if self._checkpoints:
            self._checkpoints.restore(self._revive)
            if self._by_name:
                log.info("restored %d streams from their checkpoints", len(self._by_name))

    def _revive(self, state: dict[str, Any]) -> bool:
        name, now = state["stream"], time.monotonic()
        if len(self._by_name) >= self._config.limits.streams:
            self._throttle.report("not_restored", name, "not restored: limits.streams is reached")
            return False
        try:
            stream = Stream.restore(state, self._config.for_stream(name), self._throttle, now)
        except ValueError as error:
            raise ValueError(f"it does not match the settings of stream {name!r}: {error}") from error
        # Past any spectra published after the checkpoint was written, so that seq never goes back.
        stream.seq += math.ceil(self._config.checkpoint_interval / stream.config.interval) + 1
        self._add(stream, now)
        return True

    def _decode(self, name: bytes, payload: bytes) -> Samples:
        if name in self._raw:
            return decode_raw(payload, *self._raw[name])
        return decode_samples(payload, self._config.limits.channels, self._config.limits.nesting)

    def _end_run(self, name: bytes, run: Joiner, connection: int, now: float) -> None:
        try:
            if run.pieces:
                self._feed(self._by_name[name], run.joined(), connection, now, len(run.pieces))
        except Exception as error:  # noqa: BLE001 - as in `take`
            self._refuse(name, error)

    def _refuse(self, name: bytes, error: Exception) -> None:
        if isinstance(error, Rejected):
            self._metrics.reject(error.reason, name, str(error))
        else:
            self._metrics.reject("internal", name, repr(error))

    def _feed(self, stream: Stream, samples: Samples, connection: int, now: float, messages: int = 1) -> None:
        resuming = stream.awaits_first_message and stream.restored_frames
        saved_format = stream.format
        stream.take(samples, connection, now, messages)
        if resuming and stream.format is not saved_format and self._checkpoints:
            why = f"stream {stream.name!r} had {saved_format} and now has {stream.format}"
            self._checkpoints.set_aside(stream.name, why)
        self._solves.request(stream)

    def _open(self, frame: bytes, samples: Samples, now: float) -> Stream:
        limits = self._config.limits
        name = decode_name(frame, limits.name_bytes)
        oldest = None
        if len(self._by_name) >= limits.streams:
            oldest = min(self._by_name.values(), key=lambda stream: (not stream.stale, stream.heard))
            if not oldest.stale:
                raise Rejected("streams", f"there are {limits.streams} streams already (limits.streams)")
        config = self._config.for_stream(name)
        stream = Stream(name, config, message_format(samples, config), self._throttle, now)
        if oldest:
            self._evict(oldest, "it is stale, and a new stream needs its place")
        self._add(stream, now + config.interval)
        self._throttle.report("new", name, f"new, with {stream.format}", logging.INFO)
        return stream

    def _add(self, stream: Stream, due: float) -> None:
        self._by_name[stream.name.encode()] = stream
        self._saved[stream] = -math.inf
        self._solves.add(stream, due)

    def _evict(self, stream: Stream, why: str) -> None:
        del self._by_name[stream.name.encode()], self._saved[stream]
        self._solves.remove(stream)
        if self._checkpoints:
            self._checkpoints.remove(stream.name)
        self._metrics.evicted.inc()
        self._throttle.report("evicted", stream.name, f"evicted: {why}")
