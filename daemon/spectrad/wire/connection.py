"""A client's socket, which says when the daemon refuses it and then tries again.

After a refused handshake ZeroMQ reports nothing to the caller and never reconnects. Only the socket's
monitor shows what happened, and only a new `connect` gets the client in once its key is listed.
"""

import math
import struct
import weakref
from contextlib import suppress
from time import monotonic

import zmq

from spectrad.text import log
from spectrad.wire.curve import KeyFile, secure_client
from spectrad.wire.sockets import attach

_POLL_SECONDS = 0.2  # on systems where a signal does not interrupt a poll, Ctrl-C is noticed this soon
_RETRY_SECONDS = 1.0  # soon enough for whoever has just listed the key, and no load on the daemon
# A daemon that stops in mid-handshake also hangs up without a reason, but it does so only once.
_HANG_UPS_OF_A_REFUSAL = 3
# Probes of an idle connection find a peer that lost its power, and keep a router from forgetting it.
_KEEPALIVE: dict[int, int] = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 30}
_HANDSHAKE_RESULTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)
_EVENTS = _HANDSHAKE_RESULTS | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_EVENT_NUMBER = struct.Struct("=H")


class Connection:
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
        self.refusal: str | None = None  # why the daemon does not let us in, for as long as it does not
        self._bound = bind
        self._has_keys = secret_key is not None
        self._hang_ups = 0  # connections in a row that ended before the handshake had a result
        self._handshake_ended = False
        self._next_check = 0.0
        self._reconnect_at = math.inf
        context = zmq.Context()
        self.socket = context.socket(kind)
        self._monitor = context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's I/O thread
        self.socket.monitor("inproc://monitor", _EVENTS)
        self._monitor.connect("inproc://monitor")
        # A finalizer also runs at exit, so a sender that is never closed still delivers.
        self._finish = weakref.finalize(self, _shut, self.socket, self._monitor, context)
        try:
            for option, value in (options | _KEEPALIVE).items():
                self.socket.setsockopt(option, value)
            secure_client(self.socket, server_key, secret_key)
            self.endpoint = attach(self.socket, endpoint, bind=bind)
        except (ValueError, OSError):
            self.close()
            raise

    def close(self) -> None:
        self._finish()

    def readable(self, deadline: float) -> bool:
        """Wait for a message until `deadline`, a time on the monotonic clock."""
        while True:
            self._check_handshakes()
            if self.socket.poll(_poll_milliseconds(deadline)):
                return True
            if monotonic() >= deadline:
                return False

    def _check_handshakes(self) -> None:
        now = monotonic()
        if now < self._next_check:
            return
        self._next_check = now + _POLL_SECONDS / 2
        while self._monitor.poll(0):
            self._follow(_EVENT_NUMBER.unpack_from(self._monitor.recv_multipart()[0])[0], now)
        # Disconnecting would discard the messages that came before the failure.
        if now >= self._reconnect_at and not self.socket.poll(0):
            self._reconnect_at = math.inf
            with suppress(zmq.ZMQError):
                self.socket.disconnect(self.endpoint)
            self.socket.connect(self.endpoint)

    def _follow(self, event: int, now: float) -> None:
        if event == zmq.EVENT_CONNECT_RETRIED:
            self._reconnect_at = math.inf  # ZeroMQ is trying again by itself
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if self.refusal:
                log.warning("the daemon at %s has now admitted this client", self.endpoint)
            self.refusal, self._hang_ups = None, 0
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._refused("its public key is not listed in the daemon's [curve] table")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._refused(self._likely_cause)
        elif event == zmq.EVENT_DISCONNECTED:
            self._reconnect_at = math.inf if self._bound else now + _RETRY_SECONDS
            # Any port scanner hangs up on a bound socket, so there it says little about the daemon.
            if not self._handshake_ended and (self._has_keys or not self._bound):
                self._hang_ups += 1
                if self._hang_ups >= _HANG_UPS_OF_A_REFUSAL:
                    self._refused(self._likely_cause)
        self._handshake_ended = bool(event & _HANDSHAKE_RESULTS)

    @property
    def _likely_cause(self) -> str:
        if self._has_keys:
            return "the server key may not be the daemon's, or the daemon may not use CURVE there"
        return "it may need CURVE keys, or the endpoint may be the wrong one"

    def _refused(self, why: str) -> None:
        refusal = f"the daemon at {self.endpoint} refused this client: {why}"
        if refusal != self.refusal:
            log.warning("%s; still trying", refusal)
        self.refusal = refusal


class SampleSocket(Connection):
    """The sending end. It is an XPUB socket, so it knows whether a daemon has subscribed."""

    def __init__(
        self,
        options: dict[int, int],
        endpoint: str,
        bind: bool,
        server_key: KeyFile | None,
        secret_key: KeyFile | None,
    ) -> None:
        super().__init__(zmq.XPUB, options, endpoint, bind, server_key, secret_key)
        self._prefixes: set[bytes] = set()

    def subscribed(self, name: bytes, deadline: float) -> bool:
        """Wait until `deadline` for something to subscribe to the stream of this name."""
        while self.readable(0 if self._matches(name) else deadline):
            event = self.socket.recv()
            (self._prefixes.add if event[:1] == b"\x01" else self._prefixes.discard)(event[1:])
        return self._matches(name)

    def offer(self, name: bytes, payload: bytes, deadline: float) -> bool:
        """Queue a message, unless by `deadline` there is no subscriber or, with XPUB_NODROP, no room."""
        while self.subscribed(name, deadline):
            # An XPUB socket always polls as writable, so only a send can wait for room.
            self.socket.sndtimeo = _poll_milliseconds(deadline)
            try:
                self.socket.send_multipart([name, payload])
                return True
            except zmq.Again:
                if monotonic() >= deadline:
                    break
        return False

    def _matches(self, name: bytes) -> bool:
        return any(map(name.startswith, self._prefixes))


def _poll_milliseconds(deadline: float) -> int:
    return math.ceil(1000 * min(max(deadline - monotonic(), 0), _POLL_SECONDS))


def _shut(socket: zmq.Socket, monitor: zmq.Socket, context: zmq.Context) -> None:
    socket.disable_monitor()
    monitor.close(0)
    socket.close()
    context.term()
