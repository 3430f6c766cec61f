"""The two ends that users write: a sender of samples and a subscriber to spectra."""

import math
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import Any, Generic, Self, TypeVar

import numpy as np
import zmq
from numpy.typing import ArrayLike

from spectrad.errors import InputError
from spectrad.wire.connection import Connection, SampleSocket
from spectrad.wire.curve import KeyFile
from spectrad.wire.samples import (
    check_channels,
    check_index,
    check_rate,
    check_time,
    check_units,
    encode_samples,
)
from spectrad.wire.spectra import TOPIC_PREFIX, decode_spectrum, topic

_MESSAGE_BYTES = 1 << 18  # larger blocks are split, to stay far below any limit on a message's size
_LINGER_MS = 10_000  # time for a busy daemon to take the last messages, without hanging on a dead one
_LOSSLESS_QUEUE = 8  # messages; short, so that what is left at the end drains within the linger
_WAITING_SPECTRA = 1000  # ZeroMQ's own default, which lets a reader pause without loss
# Once a full queue has been emptied, what the network held behind it follows within this time.
_REFILL_SECONDS = 0.1
_LONGEST_SKIPPING = 1.0  # seconds; a daemon that publishes faster than we skip must not hold up `receive`

_C = TypeVar("_C", bound=Connection)


class _Client(Generic[_C]):
    def __init__(self, connection: _C) -> None:
        self._connection = connection
        self.endpoint = connection.endpoint

    def close(self) -> None:
        """Close the socket. A sender first waits up to 10 s for its queued messages to leave."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt and not self._connection.socket.closed:
            self._connection.socket.linger = 0
        self.close()

    def _require_open(self) -> None:
        if self._connection.socket.closed:
            raise InputError(f"this {type(self).__name__} is closed")


class Sender(_Client[SampleSocket]):
    """Sends one stream's samples to a daemon. It belongs to one thread.

    The first `send` waits for the daemon. Later ones never block: what the daemon cannot take is dropped,
    and the daemon counts the loss and marks a gap. If the daemon refuses the sender's key, the sender
    says so on the logger "spectrad" and keeps trying.

    Parameters
    ----------
    endpoint
        A ZeroMQ endpoint, such as "tcp://127.0.0.1:5555". The port `*` binds a free one.
    stream
        The stream's name.
    rate
        Frames a second.
    channels
        A distinct name for each channel.
    bind
        True binds, for `spectrad run --subscribe`. False connects, to `spectrad run --listen`.
    units
        Each channel's unit, such as "m/s^2", or one string for all of them.
    timeout
        Seconds to wait for the daemon before `send` raises `TimeoutError`. None waits for ever.
    lossless
        Make every `send` wait until the daemon has room, and drop nothing.
    server_key, secret_key
        For CURVE, the files of the daemon's public key and of this client's secret key.

    Attributes
    ----------
    endpoint
        The endpoint in use, with the port that `*` stood for.

    Examples
    --------
    >>> with Sender("tcp://127.0.0.1:5555", "pump", 1000, ["x", "y"], bind=False, units="g") as sender:
    ...     sender.send(np.random.normal(size=(100, 2)))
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
            raise InputError(f"stream must be a name, got {stream!r}")
        if channels is not None and (isinstance(channels, str | int) or not len(channels)):
            raise InputError(f"channels must be a list of names, got {channels!r}")
        self._name = stream.encode()
        self._rate = check_rate(rate)
        self._channels = None if channels is None else check_channels(list(channels), len(channels))
        self._units = units.tolist() if isinstance(units, np.ndarray) else units
        if self._channels and units is not None:
            self._units = check_units(self._units, len(self._channels))
        self._timeout = timeout
        self._lossless = lossless
        self._index = 0
        self._started = False
        self._stalled = False
        options: dict[int, int] = {zmq.LINGER: _LINGER_MS}
        if lossless:
            options |= {zmq.XPUB_NODROP: 1, zmq.SNDHWM: _LOSSLESS_QUEUE}
        super().__init__(SampleSocket(options, endpoint, bind, server_key, secret_key))

    def send(self, block: ArrayLike, *, index: int | None = None, time: float | None = None) -> None:
        """Send the next frames.

        Parameters
        ----------
        block
            Frames x channels, or 1-D for one channel. An empty block only waits for the daemon.
        index
            The number of the block's first frame. Frames are numbered on from 0, so give it only after
            the sensor has lost frames or restarted.
        time
            The Unix time of the block's first frame.

        Raises
        ------
        TimeoutError
            If the daemon is absent, refuses this sender or takes nothing for `timeout` seconds. Send the
            same block again to go on without loss, or give the next one its `index` to leave a gap.
        """
        self._require_open()
        data = np.asarray(block)
        if data.ndim == 1:
            data = data[:, None]
        if data.ndim != 2 or not data.shape[1] or (self._channels and data.shape[1] != len(self._channels)):
            width = len(self._channels) if self._channels else "channels"
            raise InputError(f"block must have shape (frames, {width}), got {np.shape(block)}")
        units = None if self._units is None else check_units(self._units, data.shape[1])
        first = self._index if index is None else check_index(index)
        step = max(1, _MESSAGE_BYTES // (data.shape[1] * data.itemsize))
        if not len(data):
            self._await_daemon()
        for start in range(0, len(data), step):
            stamp = None if time is None else check_time(time) + start / self._rate
            part = data[start : start + step]
            self._deliver(encode_samples(part, self._rate, first + start, stamp, self._channels, units))
        self._index = first + len(data)

    def _await_daemon(self) -> None:
        must_wait = self._lossless or not self._started
        deadline = _deadline(self._timeout) if must_wait else 0
        if not self._connection.subscribed(self._name, deadline) and must_wait:
            why = f"; {self._connection.refusal}" if self._connection.refusal else ""
            raise TimeoutError(f"nothing subscribed at {self.endpoint} within {self._timeout:g} s{why}")
        self._started = True

    def _deliver(self, payload: bytes) -> None:
        self._await_daemon()
        socket = self._connection.socket
        if not self._lossless:
            socket.send_multipart([self._name, payload])
        elif not self._connection.offer(self._name, payload, _deadline(self._timeout)):
            # Whoever set a timeout does not expect `close` to wait longer for the same daemon.
            self._stalled, socket.linger = True, int(min(1000 * (self._timeout or 0), _LINGER_MS))
            raise TimeoutError(f"the daemon at {self.endpoint} took no samples for {self._timeout:g} s")
        elif self._stalled:
            self._stalled, socket.linger = False, _LINGER_MS


class Subscriber(_Client[Connection]):
    """Receives the spectra that a daemon publishes. It belongs to one thread, and can be iterated over.

    While it is not read, over 1,000 spectra can queue up for it, and they come oldest first. A reader that
    wants the present, such as a display, should set `latest`. If the daemon refuses the subscriber's key,
    the subscriber says so on the logger "spectrad" and keeps trying.

    Parameters
    ----------
    endpoint
        Where the daemon publishes, such as "tcp://127.0.0.1:5556".
    stream
        The name of the one stream to follow. None follows all of them.
    bind
        Bind the endpoint instead of connecting to it.
    latest
        Skip a stream's spectra for which a newer one already waits.
    server_key, secret_key
        For CURVE, the files of the daemon's public key and of this client's secret key.

    Attributes
    ----------
    endpoint
        The endpoint in use, with the port that `*` stood for.

    Examples
    --------
    >>> with Subscriber("tcp://127.0.0.1:5556", "pump", latest=True) as spectra:
    ...     for message in spectra:
    ...         print(message["seq"], message["peaks"][:1])
    """

    def __init__(
        self,
        endpoint: str,
        stream: str | None = None,
        bind: bool = False,
        *,
        latest: bool = False,
        server_key: KeyFile | None = None,
        secret_key: KeyFile | None = None,
    ) -> None:
        options: dict[int, int] = {zmq.LINGER: 0, zmq.RCVHWM: _WAITING_SPECTRA}
        super().__init__(Connection(zmq.SUB, options, endpoint, bind, server_key, secret_key))
        self._latest = latest
        # Each topic's newest payload. A topic keeps its place in the order, so no stream is starved.
        self._unread: dict[bytes, bytes] = {}
        self._topic = None if stream is None else topic(stream)
        self._connection.socket.subscribe(self._topic or TOPIC_PREFIX)

    def receive(self, timeout: float | None = None) -> dict[str, Any] | None:
        """Wait for the next spectrum.

        Parameters
        ----------
        timeout
            Seconds to wait. None waits for ever.

        Returns
        -------
        dict or None
            The spectrum message, with `freq`, `psd` and `csd` as numpy arrays, or None if none came in
            time. docs/wire.md lists its keys.
        """
        self._require_open()
        deadline = _deadline(timeout)
        while not self._unread:
            if not self._read_one(deadline):
                return None
        if self._latest:
            self._read_all_waiting()
        return decode_spectrum(self._unread.pop(next(iter(self._unread))))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.receive, None)

    def _read_one(self, deadline: float) -> bool:
        if not self._connection.readable(deadline):
            return False
        frames = self._connection.socket.recv_multipart()
        # A subscription is a prefix, so the one for "a" also brings "a/b".
        if self._topic in (None, frames[0]):
            self._unread[frames[0]] = frames[-1]
        return True

    def _read_all_waiting(self) -> None:
        end, count = monotonic() + _LONGEST_SKIPPING, 1
        while (now := monotonic()) < end:
            if not self._read_one(now + _REFILL_SECONDS if count >= _WAITING_SPECTRA else 0):
                return
            count += 1


def _deadline(timeout: float | None) -> float:
    return math.inf if timeout is None else monotonic() + timeout
