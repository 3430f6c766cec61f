"""Passes subscriptions up to the shards and their spectra down to the one public socket.

So only the spectra that somebody wants cross the network, and the shards greet late subscribers.
"""

import time
from contextlib import suppress

import zmq

from spectrad.cluster.links import Dialler
from spectrad.cluster.shard import Address

_TURN_MESSAGES = 256
# All shards together can fill a healthy subscriber's short queue in an instant. So the relay waits for room,
# at most this long at a stretch and for this share of the time. After that the subscriber misses spectra.
_PATIENCE_SECONDS, _PATIENT_SHARE = 1.0, 0.2


class Relay:
    def __init__(self, dialler: Dialler, public: zmq.Socket) -> None:
        self._dialler = dialler
        self._public = public
        # Every unsubscription too, since the inner socket counts them against the subscriptions.
        public.set(zmq.XPUB_VERBOSER, 1)
        self._shards = dialler.socket(zmq.XSUB, {zmq.SNDHWM: 0})
        self._endpoints: dict[int, str] = {}
        self._held: list[zmq.Frame] | None = None
        self._patience, self._last_turn = _PATIENCE_SECONDS, time.monotonic()
        self.sockets = (public, self._shards)

    @property
    def has_backlog(self) -> bool:
        """If so, call `pass_spectra` again in a millisecond or two."""
        return self._held is not None

    def point_at(self, shard: int, address: Address) -> None:
        """From here on nothing that the shard's predecessor publishes is passed on."""
        if shard in self._endpoints:
            with suppress(zmq.ZMQError):
                self._shards.disconnect(self._endpoints[shard])
        self._endpoints[shard] = address.spectra
        self._dialler.connect(self._shards, address.spectra, address.key)

    def pass_subscriptions(self) -> None:
        with suppress(zmq.Again):
            for _ in range(_TURN_MESSAGES):
                event = self._public.recv(zmq.NOBLOCK)
                if event[:1] in (b"\x00", b"\x01"):
                    self._shards.send(event)

    def pass_spectra(self) -> None:
        now = time.monotonic()
        change = (now - self._last_turn) * (_PATIENT_SHARE - self.has_backlog)
        self._patience, self._last_turn = min(max(self._patience + change, 0), _PATIENCE_SECONDS), now
        # Once a spectrum has been dropped for a subscriber, ZeroMQ passes it over until it has caught up.
        self._public.set(zmq.XPUB_NODROP, self._patience > 0)
        with suppress(zmq.Again):
            for _ in range(_TURN_MESSAGES):
                self._held = self._held or self._shards.recv_multipart(zmq.NOBLOCK, copy=False)
                self._public.send_multipart(self._held, zmq.NOBLOCK, copy=False)
                self._held = None

    def close(self) -> None:
        self._shards.close()
