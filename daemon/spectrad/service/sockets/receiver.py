"""One receiving socket, and the watch on its connections.

ZeroMQ meets a frame over its size limit by hanging up, and tells nobody why. This module works out when
that has happened, counts it, and connects again where ZeroMQ would not.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from spectrad.service.sockets.peers import Peers
from spectrad.wire.sockets import attach

Reject = Callable[[str, bytes | None, str], None]

# Finds a peer that lost its power or its cable within a minute. ZeroMQ's own heartbeats would take
# a peer that we are merely holding back for a dead one.
KEEPALIVE: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 15,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 4,
}
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_FAILURES = _REFUSALS | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_COMINGS_AND_GOINGS = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
# After an ordinary disconnection ZeroMQ announces its retry at once.
_RETRY_SECONDS = 0.1


class Receiver:
    def __init__(self, subscriber: zmq.Socket, endpoint: str, *, bind: bool, reject: Reject) -> None:
        """Takes over a SUB socket whose options are set."""
        self.socket = subscriber
        self.connections = 0
        self._bound = bind
        self._reject = reject
        self._handshake_failed = False
        self._given_up_at = math.inf
        self._peers = Peers()
        address = f"inproc://monitor-{id(self)}"
        subscriber.monitor(address, zmq.EVENT_HANDSHAKE_SUCCEEDED | _FAILURES | _COMINGS_AND_GOINGS)
        self.monitor = subscriber.context.socket(zmq.PAIR)
        self.monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's I/O thread
        self.monitor.connect(address)
        try:
            self.endpoint = attach(subscriber, endpoint, bind=bind)
        except OSError:
            self.close()
            raise

    def watch(self, now: float) -> None:
        """Call when `monitor` is readable."""
        while self.monitor.poll(0):
            message = recv_monitor_message(self.monitor)
            event = message["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connections += 1
            elif event == zmq.EVENT_ACCEPTED:
                self._peers.accepted(message["value"])
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._given_up_at = math.inf
            elif event == zmq.EVENT_DISCONNECTED:
                if not self._bound:
                    self._given_up_at = now + _RETRY_SECONDS
                    continue
                self._peers.disconnected(message["value"], now, explained=self._handshake_failed)
            elif event & _REFUSALS:
                self._reject("access", None, f"a peer at {self.endpoint} failed the handshake")
            self._handshake_failed = bool(event & _FAILURES)

    def revive(self, now: float) -> None:
        """Call regularly."""
        for _ in range(self._peers.cut_off(now)):
            self._count_oversize()
        if now < self._given_up_at:
            return
        self.watch(now)
        # Disconnecting would discard the good messages that came before.
        if now >= self._given_up_at and not self.socket.poll(0):
            self._given_up_at = math.inf
            if not self._handshake_failed:
                self._count_oversize()
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.endpoint)
            self.socket.connect(self.endpoint)

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(0)
        self._peers.close()

    def _count_oversize(self) -> None:
        self._reject("size", None, f"a peer at {self.endpoint} sent a frame far over limits.message_bytes")
