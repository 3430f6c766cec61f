"""Restores streams at start-up, and saves them on a thread, so that ingest never waits for a disk."""

import threading
from collections.abc import Callable
from typing import Any

from spectrad.service.storage.store import Store, stream_key
from spectrad.service.telemetry.logs import Throttle, log
from spectrad.service.telemetry.metrics import Metrics

State = dict[str, Any]

# A stop must not hang on a disk that has gone away.
_FLUSH_SECONDS = 20.0


class Checkpoints:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._outcomes = metrics.checkpoints
        self._throttle = Throttle()
        self._changed = threading.Condition()
        # Only a stream's newest state waits, so a slow disk costs bounded memory. None removes the file.
        self._pending: dict[str, State | None] = {}
        self._mismatched: dict[str, str] = {}
        self._closing = False
        # Streams whose last write failed. A silent one would otherwise never be tried again.
        self.failed: set[str] = set()
        self._thread = threading.Thread(target=self._work, name="checkpoints", daemon=True)
        self._thread.start()

    def restore(self, revive: Callable[[State], bool]) -> None:
        """Offer each checkpoint to `revive`, which raises ValueError if it does not fit."""
        for key in self._store.recover():
            try:
                state = self._store.read(key)
                if stream_key(state["stream"]) != key:
                    raise ValueError(f"it belongs to another stream, {state['stream']!r}")
                if revive(state):
                    self._outcomes.labels("restored").inc()
            except (ValueError, OSError) as error:
                self._set_aside(key, str(error))
            except (LookupError, TypeError, AttributeError) as error:
                self._set_aside(key, f"it is damaged: {error!r}")

    def save(self, name: str, state: State | None) -> None:
        with self._changed:
            self.failed.discard(name)
            self._pending[name] = state
            self._changed.notify()

    def remove(self, name: str) -> None:
        self.save(name, None)

    def set_aside(self, name: str, why: str) -> None:
        """Keep the stream's present file from being overwritten by its next checkpoint."""
        with self._changed:
            self._mismatched[name] = why

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_FLUSH_SECONDS)
        if self._thread.is_alive():
            log.error("gave up waiting for the last checkpoints in %s", self._store.directory)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._closing)
                if not self._pending:
                    return
                name = next(iter(self._pending))
                state, mismatch = self._pending.pop(name), self._mismatched.pop(name, None)
            if mismatch:
                self._set_aside(stream_key(name), mismatch)
            self._write(name, state)

    def _write(self, name: str, state: State | None) -> None:
        try:
            if state is None:
                self._store.remove(stream_key(name))
            else:
                self._store.write(stream_key(name), state)
                self._outcomes.labels("written").inc()
        except (OSError, TypeError, OverflowError) as error:
            if state is not None:
                self.failed.add(name)
            self._outcomes.labels("failed").inc()
            self._throttle.report("checkpoint_failed", None, f"cannot write a checkpoint: {error}")

    def _set_aside(self, key: str, why: str) -> None:
        try:
            path = self._store.set_aside(key)
        except OSError as error:
            log.error("cannot use the checkpoint %s (%s) nor set it aside: %s", key, why, error)
        else:
            self._outcomes.labels("set_aside").inc()
            log.warning("set a checkpoint aside as %s, because %s", path, why)
