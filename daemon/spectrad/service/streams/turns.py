"""Gives each stream with new frames its turn at the solvers, and publishes what comes back."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from spectrad.service.config.schema import Config
from spectrad.service.sockets.publisher import Publisher
from spectrad.service.solving.pool import Pool
from spectrad.service.solving.scheduler import Scheduler
from spectrad.service.solving.solver import Failure, Result
from spectrad.service.streams.stream import Stream, Turn
from spectrad.service.telemetry.logs import Throttle
from spectrad.service.telemetry.metrics import Metrics
from spectrad.wire.spectra import decode_spectrum, encode_spectrum

_STALE_NOTE = "The stream is stale: its sender has gone silent, and this spectrum is from before that."


@dataclass(eq=False)
class _Place:
    """A stream's standing. It has at most one turn, waiting or running."""

    stream: Stream
    due: float
    has_turn: bool = False
    cost: float = 0.0
    logged_notes: frozenset[str] = frozenset()


class Turns:
    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        metrics: Metrics,
        throttle: Throttle,
        wake: Callable[[], None],
    ) -> None:
        self.pool: Pool[tuple[_Place, Turn]] = Pool(config.workers, config.solve_timeout, wake)
        self._publisher = publisher
        self._metrics = metrics
        self._throttle = throttle
        self._scheduler: Scheduler[_Place] = Scheduler()
        self._places: dict[Stream, _Place] = {}

    @property
    def next_due(self) -> float:
        return self._scheduler.next_due if self.pool.has_room else math.inf

    def add(self, stream: Stream, due: float) -> None:
        self._places[stream] = _Place(stream, due)
        self.request(stream)

    def remove(self, stream: Stream) -> None:
        del self._places[stream]
        self._publisher.forget(stream.name)

    def request(self, stream: Stream) -> None:
        """Call when a stream gets its first frames since its last snapshot."""
        place = self._places[stream]
        if not place.has_turn and stream.unsolved_since is not None:
            place.has_turn, place.due = True, max(place.due, stream.unsolved_since)
            self._scheduler.add(place, place.due, place.cost)

    def mark_stale(self, stream: Stream) -> None:
        """Whoever asks for the last spectrum from now on is told. It is not sent again."""
        if payload := self._publisher.latest(stream.name):
            self._publisher.keep(stream.name, _marked_stale(payload))

    def advance(self, now: float) -> None:
        for (place, turn), outcome, seconds in self.pool.finished():
            place.has_turn, place.cost = False, seconds
            if place.stream in self._places:
                if isinstance(outcome, Failure):
                    self._fail(place.stream, outcome, now)
                elif turn.intake is place.stream.intake:
                    self._publish(place, turn, outcome)
                self.request(place.stream)
        while self.pool.has_room and (next_place := self._scheduler.pop(now)):
            if next_place.stream in self._places:
                self._start(next_place, now)

    def _start(self, place: _Place, now: float) -> None:
        interval = place.stream.config.interval
        missed = int((now - place.due) / interval)
        self._metrics.skipped.inc(missed)
        place.due += (missed + 1) * interval
        try:
            turn = place.stream.start_turn()
        except Exception as error:  # noqa: BLE001 - a fault with one stream must not end the others
            turn = None
            self._fail(place.stream, Failure(repr(error)), now)
        if turn:
            self.pool.submit((place, turn), turn.job)
        else:
            place.has_turn = False

    def _publish(self, place: _Place, turn: Turn, result: Result) -> None:
        stream = place.stream
        stream.finish_turn(turn, result)
        self._metrics.solves.labels(result.status).inc()
        self._metrics.solve_seconds.observe(result.solver.seconds)
        self._metrics.newton_steps.observe(result.solver.iterations)
        self._publisher.publish(
            stream.name, _marked_stale(result.payload) if stream.stale else result.payload
        )
        # A note is news when its wording changes, not each time that its numbers do.
        notes = {re.sub(r"[\d.,]+", "", note): note for note in (*result.notes, *turn.intake.setup.notes)}
        if news := [note for wording, note in notes.items() if wording not in place.logged_notes]:
            level = logging.WARNING if stream.degraded else logging.INFO
            if not self._throttle.report("notes", stream.name, " ".join(news), level):
                return
        place.logged_notes = frozenset(notes)

    def _fail(self, stream: Stream, failure: Failure, now: float) -> None:
        stream.degraded = True
        self._metrics.solves.labels("failed").inc()
        self._throttle.report("solve_failed", stream.name, f"a solve failed: {failure.why}", logging.ERROR)
        if failure.worker_lost:
            self._metrics.worker_restarts.inc()
            # The frames are probably not to blame, and no more may come to prompt another try.
            if not stream.stale and stream.unsolved_since is None:
                stream.unsolved_since = now


def _marked_stale(payload: bytes) -> bytes:
    message = decode_spectrum(payload)
    if _STALE_NOTE in message["notes"]:
        return payload
    return encode_spectrum(message | {"status": "degraded", "notes": [*message["notes"], _STALE_NOTE]})
