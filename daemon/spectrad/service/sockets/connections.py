"""The connections of a ZeroMQ socket: their events, and the file descriptors that they take."""

import resource
import socket
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from spectrad.service.telemetry.logs import Throttle
from spectrad.text import log

# TCP keep-alive finds a peer that lost its power or its cable within a minute. ZeroMQ's own heartbeats
# would mistake a peer that we are merely holding back for a dead one.
KEEPALIVE: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 15,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 4,
}
# Each sender that connects takes two file descriptors, and the usual soft limit is 1,024.
_WANTED_FILES = 65536
# No connection may keep one of the last descriptors. They serve checkpoints, HTTP and a new solver process.
_RESERVED_FILES = 24
_EVENTS_PER_TURN = 1024


def allow_many_connections() -> None:
    """Raise the limit on open files as far as the system allows. macOS allows less than its hard limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    while 0 <= soft < wanted:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            break
        except (ValueError, OSError):
            wanted = wanted * 7 // 8


def log_low_file_limit() -> None:
    if (limit := file_limit()) < _WANTED_FILES:
        log.info("the system allows %d open files, which limits the number of connections", limit)


def file_limit() -> float:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return float("inf") if soft == resource.RLIM_INFINITY else soft


class Monitor:
    """Reads a ZeroMQ socket's events. Make it before the socket binds or connects, and close it first."""

    def __init__(self, watched: zmq.Socket, events: int, throttle: Throttle) -> None:
        self._watched = watched
        self._throttle = throttle
        address = f"inproc://monitor-{id(self)}"
        watched.monitor(address, events | zmq.EVENT_ACCEPTED)
        self.socket = watched.context.socket(zmq.PAIR)
        self.socket.rcvhwm = 0  # a full monitor would block ZeroMQ's I/O thread
        self.socket.connect(address)

    def events(self) -> Iterator[tuple[int, int]]:
        """Each waiting event and its value, which for a connection is its file descriptor."""
        for _ in range(_EVENTS_PER_TURN):
            try:
                message = recv_monitor_message(self.socket, zmq.NOBLOCK)
            except zmq.Again:
                return
            yield message["event"], int(message["value"])

    def turn_away_if_full(self, descriptor: int, endpoint: str) -> bool:
        """Hang up on a new connection if it took a reserved descriptor, and return whether it did.

        With no descriptor left, ZeroMQ would retry its `accept` without a pause. The kernel hands out the
        lowest free number, so a high one means that all below it are in use.
        """
        limit = file_limit()
        if descriptor < limit - min(_RESERVED_FILES, limit / 4):
            return False
        self._throttle.report(
            "out_of_files",
            None,
            f"out of file descriptors, so new connections to {endpoint} are turned away; "
            f"raise the limit of {limit} open files (ulimit -n, or LimitNOFILE under systemd)",
        )
        with suppress(OSError):
            connection = socket.socket(fileno=descriptor)
            try:
                # The peer may have left already, and its descriptor been reused for something else.
                if _was_accepted_at(connection, endpoint):
                    connection.shutdown(socket.SHUT_RDWR)
            finally:
                connection.detach()
        return True

    def close(self) -> None:
        self._watched.disable_monitor()
        self.socket.close(0)


def _was_accepted_at(connection: socket.socket, endpoint: str) -> bool:
    address = connection.getsockname()
    if isinstance(address, tuple):
        return endpoint.endswith(f":{address[1]}")
    path = address if isinstance(address, str) else address.replace(b"\0", b"@").decode(errors="replace")
    return endpoint == f"ipc://{path}"
