"""Runs solves off the ingest thread: each lane is a thread that feeds one worker process."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Generic, TypeVar

from spectrad.service.solving.solver import Failure, Job, Result, analyse
from spectrad.service.solving.worker import Worker, WorkerLost

Owner = TypeVar("Owner")

# More processes than these start only once the load asks for them.
_EAGER_WORKERS = 2


class _Lane:
    def __init__(self, timeout: float | None, done: Callable[["_Lane", Result | Failure], None]) -> None:
        """Without a timeout the lane solves on its own thread, which cannot be killed."""
        self.jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._timeout = timeout
        self._done = done
        self._worker: Worker | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._work, name="solve", daemon=True)
        self._thread.start()

    def start_worker(self) -> Worker:
        self._worker = self._worker or Worker()
        return self._worker

    def close(self) -> None:
        self._closed = True
        self.jobs.put(None)
        if worker := self._worker:
            worker.kill()
            self._thread.join(1.0)

    def _work(self) -> None:
        while (job := self.jobs.get()) and not self._closed:
            self._done(self, self._run(job))
        self._retire_worker()

    def _run(self, job: Job) -> Result | Failure:
        if self._timeout is None:
            return analyse(job)
        try:
            return self.start_worker().run(job, self._timeout)
        except (WorkerLost, OSError) as error:
            self._retire_worker()
            return Failure(str(error), worker_lost=True)

    def _retire_worker(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            worker.close()


class Pool(Generic[Owner]):
    """Takes a job only when it can start on it, so no queue of ageing snapshots builds up.

    `wake` is called from another thread when `finished` has something. 0 workers means one thread.
    """

    def __init__(self, workers: int, timeout: float, wake: Callable[[], None]) -> None:
        self._timeout = timeout
        self._wake = wake
        self._results: deque[tuple[_Lane, Result | Failure]] = deque()
        self._lanes = [_Lane(timeout if workers else None, self._on_done) for _ in range(workers or 1)]
        self._idle = self._lanes[::-1]
        self._busy: dict[_Lane, tuple[Owner, float]] = {}
        self._waiting_since: float | None = None
        self._last_busy = 0.0
        for lane in self._lanes[: min(workers, _EAGER_WORKERS)]:
            lane.start_worker()

    @property
    def has_room(self) -> bool:
        return bool(self._idle)

    def submit(self, owner: Owner, job: Job) -> None:
        now = time.monotonic()
        if self._waiting_since is None or self._is_at_rest(now):
            self._waiting_since = now
        lane = self._idle.pop()
        self._busy[lane] = (owner, now)
        lane.jobs.put(job)

    def finished(self) -> Iterator[tuple[Owner, Result | Failure, float]]:
        """Each finished job's owner, outcome and duration."""
        while self._results:
            lane, outcome = self._results.popleft()
            owner, started = self._busy.pop(lane)
            self._idle.append(lane)
            self._last_busy = now = time.monotonic()
            if not (isinstance(outcome, Failure) and outcome.worker_lost):
                self._waiting_since = now if self._busy else None
            yield owner, outcome, now - started

    def is_stuck(self) -> bool:
        """Whether there is work, and no solver has answered for half the timeout. For any thread."""
        since, now = self._waiting_since, time.monotonic()
        return since is not None and now - since > self._timeout / 2 and not self._is_at_rest(now)

    def close(self) -> None:
        for lane in self._lanes:
            lane.close()

    def _is_at_rest(self, now: float) -> bool:
        return not self._busy and now - self._last_busy > self._timeout / 2

    def _on_done(self, lane: _Lane, outcome: Result | Failure) -> None:
        self._results.append((lane, outcome))
        self._wake()
