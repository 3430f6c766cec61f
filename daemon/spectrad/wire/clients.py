"""The two ends that users write: a sender of samples and a subscriber to spectra."""

import math
import weakref
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from spectrad.wire.curve import KeyFile, secure_client
from spectrad.wire.samples import (
    check_channels,
    check_index,
    check_rate,
    check_time,
    check_units,
    encode_samples,
)
from spectrad.wire.sockets import attach
from spectrad.wire.spectra import TOPIC_PREFIX, decode_spectrum, topic

_MESSAGE_BYTES = 1 << 18  # larger blocks are split, to stay far below any limit on a message's size
_LINGER_MS = 10_000
_LOSSLESS_QUEUE = 8  # messages; short, so that what is left at the end drains within the linger
_POLL_MS = 200  # where a signal does not interrupt a poll, Ctrl-C is noticed this soon


class _Client:
    """A socket in a context of its own, because only ending a context waits for queued messages."""

    def __init__(
        self,
        kind: int,
        options: dict[int, int],
        endpoint: str,
        bind: bool,
        server_key: KeyFile | None,
        secret_key: KeyFile | None,
    ) -> None:
        context = zmq.Context()
        self._socket = context.socket(kind)
        self._finish = weakref.finalize(self, _shut, self._socket, context)  # also runs at exit
        try:
            for option, value in (options | {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 30}).items():
                self._socket.setsockopt(option, value)
            secure_client(self._socket, server_key, secret_key)
            self.endpoint = attach(self._socket, endpoint, bind=bind)
        except (ValueError, OSError):
            self.close()
            raise

    def close(self) -> None:
        self._finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt and not self._socket.closed:
            self._socket.linger = 0
        self.close()

    def _readable(self, deadline: float) -> bool:
        if self._socket.closed:
            raise ValueError(f"this {type(self).__name__} is closed")
        while not self._socket.poll(math.ceil(min(max(deadline - monotonic(), 0) * 1000, _POLL_MS))):
            if monotonic() >= deadline:
                return False
        return True


class Sender(_Client):
    """Sends one stream's samples to a daemon.

    It binds `endpoint` for `spectrad run --subscribe`, or with `bind=False` connects to
    `spectrad run --listen`. The first `send` waits for the daemon, and raises `TimeoutError` after
    `timeout` seconds. Later ones never block: what the daemon cannot take is dropped, and it counts the
    loss. With `lossless`, each `send` waits for the daemon instead. `close` delivers what is queued.

    For CURVE, give the files of the daemon's public key and of this client's secret key.
    """

    def __init__(
        self,
        endpoint: str,
        stream: str,
        rate: float,
        channels: Sequence[str] | None = None,
        bind: bool = True,
        *,
        units: str | Sequence[str] | None = None,
        timeout: float | None = None,
        lossless: bool = False,
        server_key: KeyFile | None = None,
        secret_key: KeyFile | None = None,
    ) -> None:
        if not isinstance(stream, str) or not stream:
            raise ValueError(f"stream must be a name, got {stream!r}")
        if channels is not None and (isinstance(channels, str | int) or not len(channels)):
            raise ValueError(f"channels must be a list of names, got {channels!r}")
        self._name = stream.encode()
        self._rate = check_rate(rate)
        self._channels = None if channels is None else check_channels(list(channels), len(channels))
        self._units = units if units is None or isinstance(units, str) else list(units)
        self._timeout = timeout
        self._lossless = lossless
        self._index = 0
        self._subscriptions: set[bytes] = set()
        self._started = False
        options: dict[int, int] = {zmq.LINGER: _LINGER_MS}
        if lossless:
            options |= {zmq.XPUB_NODROP: 1, zmq.SNDHWM: _LOSSLESS_QUEUE}
        super().__init__(zmq.XPUB, options, endpoint, bind, server_key, secret_key)

    def send(self, block: ArrayLike, *, index: int | None = None, time: float | None = None) -> None:
        """Send frames x channels; a 1-D block is one channel.

        Frames are numbered from 0. Give `index`, the number of this block's first frame, after the
        sensor has lost frames or restarted. `time` is that frame's Unix time.
        """
        data = np.asarray(block)
        if data.ndim == 1:
            data = data[:, None]
        if data.ndim != 2 or not data.shape[1] or (self._channels and data.shape[1] != len(self._channels)):
            width = len(self._channels) if self._channels else "channels"
            raise ValueError(f"block must have shape (frames, {width}), got {np.shape(block)}")
        units = None if self._units is None else check_units(self._units, data.shape[1])
        first = self._index if index is None else check_index(index)
        step = max(1, _MESSAGE_BYTES // (data.shape[1] * data.itemsize))
        if not len(data):
            self._await_subscriber()
        for start in range(0, len(data), step):
            stamp = None if time is None else check_time(time) + start / self._rate
            payload = encode_samples(
                data[start : start + step], self._rate, first + start, stamp, self._channels, units
            )
            self._await_subscriber()
            self._socket.send_multipart([self._name, payload])
        self._index = first + len(data)

    def _await_subscriber(self) -> None:
        deadline = _deadline(self._timeout)
        while True:
            waiting = not self._subscriptions and (self._lossless or not self._started)
            if not self._readable(deadline if waiting else 0):
                break
            event = self._socket.recv()
            subscribed, prefix = event[:1] == b"\x01", event[1:]
            if subscribed and self._name.startswith(prefix):
                self._subscriptions.add(prefix)
            else:
                self._subscriptions.discard(prefix)
        if waiting:
            raise TimeoutError(f"nothing subscribed at {self.endpoint} within {self._timeout:g} s")
        self._started = True


class Subscriber(_Client):
    """Receives the spectra of one stream, or of all: dicts with `freq`, `psd` and `csd` as arrays.

    For CURVE, give the files of the daemon's public key and of this client's secret key.
    """

    def __init__(
        self,
        endpoint: str,
        stream: str | None = None,
        bind: bool = False,
        *,
        server_key: KeyFile | None = None,
        secret_key: KeyFile | None = None,
    ) -> None:
        super().__init__(zmq.SUB, {zmq.LINGER: 0}, endpoint, bind, server_key, secret_key)
        self._topic = None if stream is None else topic(stream)
        self._socket.subscribe(self._topic or TOPIC_PREFIX)

    def receive(self, timeout: float | None = None) -> dict[str, Any] | None:
        """The next spectrum, or None if none comes within `timeout` seconds."""
        deadline = _deadline(timeout)
        while self._readable(deadline):
            frames = self._socket.recv_multipart()
            # A subscription is a prefix, so the one for "a" also brings "a/b".
            if self._topic in (None, frames[0]):
                return decode_spectrum(frames[-1])
        return None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.receive, None)


def _deadline(timeout: float | None) -> float:
    return math.inf if timeout is None else monotonic() + timeout


def _shut(socket: zmq.Socket, context: zmq.Context) -> None:
    socket.close()
    context.term()
