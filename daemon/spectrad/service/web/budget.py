"""A cap on how much of the interpreter browsers can take from ingest."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Budget:
    """Lets one thread work at a time, and all of them together for `share` of the time."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._lock = threading.Lock()
        self._free_at = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._lock:
            time.sleep(max(0.0, self._free_at - time.monotonic()))
            began, cpu = time.monotonic(), time.thread_time()
            try:
                yield
            finally:
                self._free_at = began + (time.thread_time() - cpu) / self._share
