"""The queue between a source and the daemon. It holds a bounded number of bytes, and a thread sends them.

A live source must be read at all times, or it loses samples where nobody can count them. So a full outbox
drops its oldest blocks. Every block carries the index of its first frame, and the daemon sees the gap.
"""

import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from time import monotonic, sleep
from typing import Literal, Self

import numpy as np
import zmq

from spectrad.feeds.reports import Reports
from spectrad.wire.connection import SampleSocket
from spectrad.wire.curve import KeyFile
from spectrad.wire.samples import Samples, encode_samples

# What a full outbox does to its source: drop blocks, hold the source back, or hold it back only if it
# is faster than real time, which a live source never is.
WhenFull = Literal["drop", "wait", "wait if ahead"]

CAPACITY = 32 << 20  # bytes: three minutes of stereo audio, and little even for a small computer
_BLOCK_OVERHEAD = 500  # bytes of Python objects around a block
_MESSAGE_BYTES = 1 << 16  # large enough that the cost of a message no longer shows
_QUEUED_MESSAGES = 16  # in ZeroMQ, where they can be neither counted nor dropped
_GATHER_SECONDS = 0.02  # small blocks that come within this time share a message
_TURN_SECONDS = 0.2  # how soon the thread notices that it must stop
_NOTICE_SECONDS = 2.0  # a daemon that is there answers sooner
_STALL_SECONDS = 10.0  # a daemon that is merely busy takes something within this time
_AHEAD = 1.1  # times real time; a live source, with its bursts and its own clock, stays below
_PARTING_SECONDS = 1.0  # for the last blocks, once the user has asked to stop

_Entry = tuple[bytes, Samples]


class Outbox:
    """Use it in a `with` block. Leaving that without an exception waits until the daemon has everything."""

    def __init__(
        self,
        endpoint: str,
        reports: Reports,
        server_key: KeyFile | None = None,
        secret_key: KeyFile | None = None,
    ) -> None:
        self.sent_frames = 0
        self._reports = reports
        # With IMMEDIATE, a lost connection ends its subscription, which is how its loss is noticed.
        options = {zmq.XPUB_NODROP: 1, zmq.SNDHWM: _QUEUED_MESSAGES, zmq.IMMEDIATE: 1, zmq.LINGER: 0}
        self._socket = SampleSocket(dict(options.items()), endpoint, False, server_key, secret_key)
        self._changed = threading.Condition()
        self._queue: deque[tuple[bytes, Samples, float]] = deque()  # with each block's time of arrival
        self._bytes = 0
        self._signal_seconds = 0.0
        self._blocked_since = math.inf
        self._ending = False
        self._give_up_at = math.inf
        self._failure: BaseException | None = None
        self._finished = threading.Event()
        threading.Thread(target=self._run, name="outbox", daemon=True).start()

    def put(self, stream: str, samples: Samples, when_full: WhenFull = "drop") -> None:
        """`samples` has its rate and index, and its data must not change afterwards."""
        name, dropped = stream.encode(), 0
        with self._changed:
            while self._bytes > CAPACITY and not self._failure and self._may_wait(when_full):
                self._changed.wait(_TURN_SECONDS)
            if self._failure:
                raise self._failure
            while self._bytes > CAPACITY:
                dropped += len(self._pop()[1].data)
            if not self._queue:
                self._changed.notify_all()
            self._queue.append((name, samples, monotonic()))
            self._bytes += samples.data.nbytes + _BLOCK_OVERHEAD
            self._signal_seconds += _duration(samples)
        if dropped:
            why = "the daemon is away or too slow, so the oldest samples are dropped and will show as a gap"
            self._reports.count("dropped frames", why, dropped)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._changed:
            self._ending = True
            self._give_up_at = monotonic() + _PARTING_SECONDS if kind else math.inf
            self._changed.notify_all()
        self._finished.wait(3 * _PARTING_SECONDS if kind else None)
        if self._failure and not kind:
            raise self._failure

    def _may_wait(self, when_full: WhenFull) -> bool:
        if when_full != "wait if ahead":
            return when_full == "wait"
        now = monotonic()
        is_ahead = self._signal_seconds > _AHEAD * (now - self._queue[0][2])
        return is_ahead and now - self._blocked_since < _STALL_SECONDS

    def _pop(self) -> _Entry:
        name, samples, _ = self._queue.popleft()
        self._bytes -= samples.data.nbytes + _BLOCK_OVERHEAD
        self._signal_seconds -= _duration(samples)
        return name, samples

    def _run(self) -> None:
        try:
            while batch := self._take_batch():
                if not all(self._send(name, samples) for name, samples in _messages(batch)):
                    return
            self._socket.socket.linger = -1 if self._give_up_at == math.inf else int(1000 * _PARTING_SECONDS)
        except BaseException as error:  # noqa: BLE001 - the source's thread raises it
            self._failure = error
        finally:
            self._socket.close()
            self._finished.set()

    def _take_batch(self) -> list[_Entry]:
        """Empty only at the end."""
        while not (self._queue or self._ending):
            self._socket.subscribed(b"", 0)  # reports a refusal even while the source is silent
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._ending, _TURN_SECONDS)
        if self._bytes < _MESSAGE_BYTES:
            sleep(_GATHER_SECONDS)
        batch, size = [], 0
        with self._changed:
            while self._queue and size < _MESSAGE_BYTES:
                batch.append(self._pop())
                size += batch[-1][1].data.nbytes
            self._changed.notify_all()
        return batch

    def _send(self, name: bytes, samples: Samples) -> bool:
        """False if the feed was stopped before the daemon took it."""
        payload = encode_samples(
            samples.data, samples.rate, samples.index, samples.time, samples.channels, samples.units
        )
        self._blocked_since, told = monotonic(), False
        while not self._socket.offer(name, payload, monotonic() + _TURN_SECONDS):
            if monotonic() > self._give_up_at:
                return False
            is_late = monotonic() - self._blocked_since > _NOTICE_SECONDS
            if is_late and not told and not self._socket.subscribed(name, 0):
                self._reports.tell(f"waiting for a daemon at {self._socket.endpoint}")
                told = True
        if told:
            self._reports.tell(f"sending to the daemon at {self._socket.endpoint}")
        self._blocked_since = math.inf
        self.sent_frames += len(samples.data)
        return True


def _duration(samples: Samples) -> float:
    return len(samples.data) / (samples.rate or math.inf)


def _messages(batch: Iterable[_Entry]) -> Iterator[_Entry]:
    """Join each stream's blocks where one continues another, and split what is too long for a message."""
    runs: dict[bytes, list[list[Samples]]] = {}
    for name, samples in batch:
        own = runs.setdefault(name, [])
        if own and _continues(own[-1][-1], samples):
            own[-1].append(samples)
        else:
            own.append([samples])
    for name, own in runs.items():
        for run in own:
            first = run[0]
            assert first.index is not None and first.rate
            data = np.concatenate([samples.data for samples in run]) if len(run) > 1 else first.data
            step = max(1, 4 * _MESSAGE_BYTES // data[0].nbytes)
            for start in range(0, len(data), step):
                time = None if first.time is None else first.time + start / first.rate
                yield (
                    name,
                    replace(first, data=data[start : start + step], index=first.index + start, time=time),
                )


def _continues(earlier: Samples, later: Samples) -> bool:
    return (
        later.index == (earlier.index or 0) + len(earlier.data)
        and (later.rate, later.channels, later.units) == (earlier.rate, earlier.channels, earlier.units)
        and (later.data.shape[1], later.data.dtype) == (earlier.data.shape[1], earlier.data.dtype)
    )
