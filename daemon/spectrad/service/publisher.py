"""The output socket. It keeps each stream's last spectrum, for subscribers that come late."""

import zmq

from spectrad.service.access import Access, blaming
from spectrad.service.source import KEEPALIVE
from spectrad.wire.sockets import attach
from spectrad.wire.spectra import topic

# A subscriber's queue has room for a few spectra of every stream, and so does not grow with time.
# Past that, a stalled subscriber misses spectra, and delays nobody.
_QUEUED_PER_STREAM = 4
_MIN_QUEUE = 16
_MAX_SUBSCRIPTION_BYTES = 4096
_SUBSCRIPTIONS_PER_TURN = 256
_LINGER_MS = 200
_SUBSCRIBE = b"\x01"


class Publisher:
    def __init__(self, context: zmq.Context, endpoint: str, access: Access) -> None:
        self.socket = context.socket(zmq.XPUB)
        self._latest: dict[str, tuple[bytes, bytes]] = {}
        self._queue = self.socket.sndhwm = _MIN_QUEUE
        options = {zmq.XPUB_VERBOSE: 1, zmq.MAXMSGSIZE: _MAX_SUBSCRIPTION_BYTES, zmq.LINGER: _LINGER_MS}
        for option, value in (options | KEEPALIVE).items():
            self.socket.set(option, value)
        access.guard(self.socket, "subscribers")
        try:
            with blaming("publish"):
                self.endpoint = attach(self.socket, endpoint, bind=True)
        except OSError:
            self.close()
            raise

    def latest(self, stream: str) -> bytes | None:
        """For any thread."""
        message = self._latest.get(stream)
        return message[1] if message else None

    def keep(self, stream: str, payload: bytes) -> None:
        """Set a stream's last spectrum without sending it."""
        self._latest[stream] = (topic(stream), payload)
        # It only ever grows: shrinking a ZeroMQ queue that is in use can stall it for good.
        if self._queue < _QUEUED_PER_STREAM * len(self._latest):
            self._queue = self.socket.sndhwm = 2 * self._queue

    def publish(self, stream: str, payload: bytes) -> None:
        self.keep(stream, payload)
        self.socket.send_multipart(self._latest[stream], copy=False)

    def forget(self, stream: str) -> None:
        self._latest.pop(stream, None)

    def greet(self) -> None:
        """Call when `socket` is readable: sends the last spectra that new subscriptions match.

        ZeroMQ cannot address one subscriber, so earlier ones get those spectra again, with the same seq.
        """
        events: list[bytes] = []
        while len(events) < _SUBSCRIPTIONS_PER_TURN and self.socket.poll(0):
            events.append(self.socket.recv())
        prefixes = tuple({event[1:] for event in events if event.startswith(_SUBSCRIBE)})
        if prefixes:
            # A new connection starts with the queue length that the socket had when it was bound.
            self.socket.sndhwm = self._queue
            for message in self._latest.values():
                if message[0].startswith(prefixes):
                    self.socket.send_multipart(message, copy=False)

    def close(self) -> None:
        self.socket.close()
