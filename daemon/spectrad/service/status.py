"""The daemon as its HTTP server sees it. Called from HTTP threads, so it only reads."""

import time
from typing import Any

from prometheus_client import generate_latest

from spectrad.service.sockets.publisher import Publisher
from spectrad.service.solving.pool import Pool
from spectrad.service.streams.registry import Streams
from spectrad.service.streams.stream import Stream
from spectrad.service.telemetry.metrics import Metrics

# The loop turns many times a second, so this leaves room for a machine that is badly overloaded.
STUCK_SECONDS = 15.0


class Status:
    def __init__(self, streams: Streams, publisher: Publisher, pool: Pool, metrics: Metrics) -> None:
        self.last_turn: float | None = None  # of the ingest loop; None unless it is running
        self._streams = streams
        self._publisher = publisher
        self._pool = pool
        self._metrics = metrics

    def streams(self) -> list[dict[str, Any]]:
        return [_describe(stream) for stream in self._streams.all()]

    def latest(self, stream: str) -> bytes | None:
        return self._publisher.latest(stream)

    def baseline(self, stream: str) -> dict[str, Any] | None:
        """`freq` and `psd` (points × channels) of the complete baseline, and when it was `completed`."""
        found = self._streams.find(stream)
        baseline = found.baseline if found else None
        return baseline.curves() if baseline else None

    def metrics(self) -> bytes:
        return generate_latest(self._metrics.registry)

    def health(self) -> str | None:
        last_turn = self.last_turn
        if last_turn is not None and time.monotonic() - last_turn > STUCK_SECONDS:
            return "the ingest loop is stuck"
        return "the solvers are stuck" if self._pool.is_stuck() else None

    def ready(self) -> bool:
        return self.last_turn is not None

    def reset_baseline(self, stream: str) -> bool:
        return self._streams.reset_baseline(stream)


def _describe(stream: Stream) -> dict[str, Any]:
    published = stream.published
    health = "stale" if stream.stale else "degraded" if stream.degraded else "ok" if published else "waiting"
    return {
        "name": stream.name,
        "health": health,
        "rate": stream.intake.engine.spectrum_rate,
        "channels": list(stream.format.channels),
        "frames": stream.intake.frames,
        "frames_lost": stream.events.totals["lost"],
        "seq": stream.seq,
        "time": published.time if published else None,
        "drift": stream.verdict.drift,
        "changes": len(stream.verdict.changes),
    }
