"""How the front connects to shards, and how samples travel to each."""

import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import zmq

from spectrad.cluster.shard import Address
from spectrad.service.sockets.connections import KEEPALIVE
from spectrad.service.sockets.inbox import OVERHEAD
from spectrad.wire.curve import read_key_pair, write_keys
from spectrad.wire.sockets import attach

# ZeroMQ's queues count messages, whatever their size. This one is short, and ours counts bytes.
_ZMQ_QUEUE = 64
_FIRST_PART, _LAST_PART = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.NOBLOCK)


class Dialler:
    """Connects sockets to shards. With `encrypted`, it does so under a key made for this run."""

    def __init__(self, context: zmq.Context, encrypted: bool) -> None:
        self._context = context
        self.key_file: str | None = None
        if encrypted:
            with tempfile.TemporaryDirectory() as folder:
                public, secret = write_keys(Path(folder, "front"))
                self.key_file, self._keys = public.read_text(), read_key_pair(secret)

    def socket(self, kind: int, options: dict[int, int]) -> zmq.Socket:
        socket = self._context.socket(kind)
        for option, value in (KEEPALIVE | {zmq.LINGER: 0} | options).items():
            socket.set(option, value)
        return socket

    def connect(self, socket: zmq.Socket, endpoint: str, shard_key: bytes | None) -> None:
        if shard_key is not None:
            socket.curve_publickey, socket.curve_secretkey = self._keys.public, self._keys.secret
            socket.curve_serverkey = shard_key
        attach(socket, endpoint, bind=False)


class ShardQueue:
    """Samples on their way to one shard. It never blocks.

    Messages wait here while the shard is busy or being replaced. Past `room` bytes the oldest are dropped.
    """

    def __init__(self, dialler: Dialler, room: int, on_drop: Callable[[], None]) -> None:
        self._dialler = dialler
        self._room = room
        self._on_drop = on_drop
        self._socket: zmq.Socket | None = None
        self._subscribed = False
        self._waiting: deque[tuple[bytes, bytes]] = deque()
        self.queued_bytes = 0

    def point_at(self, address: Address) -> None:
        self.close()
        self._socket = self._dialler.socket(zmq.XPUB, {zmq.XPUB_NODROP: 1, zmq.SNDHWM: _ZMQ_QUEUE})
        self._dialler.connect(self._socket, address.samples, address.key)

    def put(self, message: tuple[bytes, bytes]) -> None:
        self._waiting.append(message)
        self.queued_bytes += len(message[1]) + OVERHEAD
        while self.queued_bytes > self._room and len(self._waiting) > 1:
            self._pop()
            self._on_drop()

    def flush(self) -> None:
        if self._socket is None or not self._waiting:
            return
        # Until the shard's subscription is in, ZeroMQ would discard what we send.
        while self._socket.poll(0):
            self._subscribed = self._socket.recv() == b"\x01"
        send = self._socket.send
        with suppress(zmq.Again):
            while self._subscribed and self._waiting:
                name, payload = self._waiting[0]
                send(name, _FIRST_PART)
                send(payload, _LAST_PART)
                self._pop()

    def close(self, linger_ms: int = 0) -> None:
        if self._socket is not None:
            self._socket.close(linger_ms)
        self._socket, self._subscribed = None, False

    def _pop(self) -> None:
        self.queued_bytes -= len(self._waiting.popleft()[1]) + OVERHEAD
