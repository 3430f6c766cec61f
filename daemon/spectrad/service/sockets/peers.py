"""Tells a peer that left a bound socket from one that ZeroMQ cut off for an oversize frame.

ZeroMQ reports both as a disconnection. We hold a duplicate of each connection's descriptor, which keeps the
connection open after that. A peer that left has then closed its end, and one that was cut off still sends.
"""

import os
import socket
from contextlib import suppress

from spectrad.service.sockets.connections import file_limit

# A peer that neither closes nor sends within this time is not counted as cut off.
_GRACE_SECONDS = 1.0


class Peers:
    """Each peer is known by the file descriptor that ZeroMQ has for it."""

    def __init__(self) -> None:
        self._connected: dict[int, socket.socket] = {}
        self._parting: dict[socket.socket, float] = {}

    def accepted(self, descriptor: int) -> None:
        if descriptor > file_limit() / 2:
            # Descriptors are getting scarce, and room for senders matters more than this diagnosis.
            self.close()
            return
        # A very short visit may be over already, and the descriptor closed or reused.
        with suppress(OSError):
            copy = os.dup(descriptor)
            try:
                self._connected[descriptor] = socket.socket(fileno=copy)
            except OSError:
                os.close(copy)

    def disconnected(self, descriptor: int, now: float, *, explained: bool) -> None:
        if peer := self._connected.pop(descriptor, None):
            if explained:
                peer.close()
            else:
                self._parting[peer] = now + _GRACE_SECONDS

    def cut_off(self, now: float) -> int:
        """How many have turned out to be cut off since the last call."""
        count = 0
        for peer, deadline in list(self._parting.items()):
            try:
                count += len(peer.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT))
            except OSError as error:
                if isinstance(error, BlockingIOError) and now < deadline:
                    continue
            del self._parting[peer]
            peer.close()
        return count

    def close(self) -> None:
        for peer in (*self._connected.values(), *self._parting):
            peer.close()
        self._connected.clear()
        self._parting.clear()
