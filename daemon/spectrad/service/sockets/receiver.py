"""One receiving socket, and the watch on its connections.

ZeroMQ hangs up on a peer that sends a frame over the size limit or has the wrong type of socket, and tells
nobody why. This module works out the cause, reports it, and connects again where ZeroMQ would not.
"""

import math
from contextlib import suppress

import zmq

from spectrad.service.sockets.connections import Monitor
from spectrad.service.sockets.peers import Peers
from spectrad.service.telemetry.logs import Throttle
from spectrad.service.telemetry.metrics import Metrics
from spectrad.wire.sockets import attach

_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_FAILURES = _REFUSALS | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_ARRIVALS = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_EVENTS = _ARRIVALS | _FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED
_EVENTS |= zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
# After an ordinary disconnection ZeroMQ announces its own retry at once, well within this time.
_RETRY_SECONDS = 0.1
# A failed handshake will fail again until somebody mends the peer, so there is no hurry.
_HANDSHAKE_RETRY_SECONDS = 1.0
_USE_PUB = "a sender must use a PUB or XPUB socket, not PUSH or any other type"


class Receiver:
    def __init__(
        self, subscriber: zmq.Socket, endpoint: str, metrics: Metrics, throttle: Throttle, *, bind: bool
    ) -> None:
        """Takes over a SUB socket whose options are set."""
        self.socket = subscriber
        self.connections = 0
        self._bound = bind
        self._metrics = metrics
        self._throttle = throttle
        self._peers = Peers()
        # Descriptors of connections still in their handshake, oldest first. A handshake's event does not name
        # its connection. It is put down to the newest, since one that lingers is probably not ZeroMQ at all.
        self._greeting: dict[int, None] = {}
        self._turned_away: set[int] = set()
        self._failure = 0  # the event just before this one, if that was a failed handshake
        self._reconnect_at = math.inf
        self._disconnect_explained = False
        self.monitor = Monitor(subscriber, _EVENTS, throttle)
        try:
            self.endpoint = attach(subscriber, endpoint, bind=bind)
        except OSError:
            self.close()
            raise

    def watch(self, now: float) -> None:
        """Call when the monitor's socket is readable."""
        for event, descriptor in self.monitor.events():
            if event & _ARRIVALS:
                self._arrived(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connections += 1
                if self._greeting:
                    self._greeting.popitem()
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._reconnect_at = math.inf
            elif event == zmq.EVENT_DISCONNECTED:
                self._disconnected(descriptor, now)
            elif event & _REFUSALS:
                self._reject("access", "failed the handshake; check that both ends use CURVE, and their keys")
            self._failure = event & _FAILURES

    def sweep(self, now: float) -> None:
        """Call a few times a second."""
        for _ in range(self._peers.cut_off(now)):
            self._reject_oversize()
        if now < self._reconnect_at:
            return
        self.watch(now)
        # Disconnecting discards the queue, so the good messages in it are read first.
        if now >= self._reconnect_at and not self.socket.poll(0):
            self._reconnect_at = math.inf
            if not self._disconnect_explained:
                self._reject_oversize()
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.endpoint)
            self.socket.connect(self.endpoint)

    def close(self) -> None:
        self.monitor.close()
        self.socket.close(0)
        self._peers.close()

    def _arrived(self, descriptor: int) -> None:
        self._greeting[descriptor] = None
        if not self._bound:
            return
        if self.monitor.turn_away_if_full(descriptor, self.endpoint):
            self._turned_away.add(descriptor)
        else:
            self._peers.accepted(descriptor)

    def _disconnected(self, descriptor: int, now: float) -> None:
        in_handshake = descriptor in self._greeting
        if in_handshake:
            del self._greeting[descriptor]
        elif self._failure and self._greeting:
            self._greeting.popitem()  # an earlier success was put down to the wrong connection
        if descriptor in self._turned_away:
            self._turned_away.remove(descriptor)
        elif self._failure == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            # A peer of the wrong type may notice that before we do. A port probe looks the same.
            why = f"a peer at {self.endpoint} hung up in the handshake; {_USE_PUB}, and the right CURVE keys"
            self._throttle.report("handshake", None, why)
        elif in_handshake and not self._failure:
            # This is the one way to fail a handshake for which ZeroMQ has no event.
            self._reject("socket_type", f"has the wrong type of socket; {_USE_PUB}")
        explained = in_handshake or bool(self._failure)
        if self._bound:
            self._peers.disconnected(descriptor, now, explained=explained)
        else:
            self._disconnect_explained = explained
            self._reconnect_at = now + (_HANDSHAKE_RETRY_SECONDS if explained else _RETRY_SECONDS)

    def _reject_oversize(self) -> None:
        self._reject("size", "sent a frame far over limits.message_bytes")

    def _reject(self, reason: str, what: str) -> None:
        self._metrics.reject(reason, None, f"a peer at {self.endpoint} {what}")
