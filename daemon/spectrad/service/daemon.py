"""The daemon: one loop owns the sockets and the trackers, and waits for no solve, disk or consumer."""

import math
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from spectrad.service.config.keys import prefix_errors
from spectrad.service.config.schema import Config, http_address
from spectrad.service.sockets.access import Access
from spectrad.service.sockets.inbox import Inbox
from spectrad.service.sockets.publisher import Publisher
from spectrad.service.status import Status
from spectrad.service.storage.checkpoints import Checkpoints
from spectrad.service.storage.store import Store
from spectrad.service.streams.metrics import StreamCollector
from spectrad.service.streams.registry import Streams
from spectrad.service.streams.turns import Turns
from spectrad.service.telemetry.logs import Throttle, log
from spectrad.service.telemetry.metrics import Metrics
from spectrad.service.telemetry.systemd import Notifier
from spectrad.service.web.server import Backend, WebServer

Routes = Mapping[str, Callable[[], Any]]

_SWEEP_SECONDS = 0.05
_FLUSH_SECONDS = 0.001
# A turn costs more than a small message does, so after only a trickle of them the next are left to gather.
_REST_SECONDS = 0.01


class Daemon:
    """Binds at once, or raises. `store` stands in for the locked `state_dir`."""

    def __init__(self, config: Config, routes: Routes | None = None, store: Store | None = None) -> None:
        self._config = config
        self._stopping = False
        throttle = Throttle()
        metrics = Metrics(throttle)
        with ExitStack() as stack:
            checkpoints = None
            if store := store or (Store(config.state_dir) if config.state_dir else None):
                store.claim()
                stack.callback(store.release)
                checkpoints = stack.enter_context(closing(Checkpoints(store, metrics)))
            self._alarm, self._bell = (stack.enter_context(end) for end in socket.socketpair())
            self._bell.setblocking(False)
            context = stack.enter_context(zmq.Context())
            access = stack.enter_context(closing(Access(context, config.curve)))
            self._publisher = stack.enter_context(closing(Publisher(context, config.publish, access)))
            self._inbox = stack.enter_context(closing(Inbox(context, config, access, metrics)))
            self.open_sources(self._inbox)
            self._solves = Turns(config, self._publisher, metrics, throttle, self._wake)
            stack.callback(self._solves.pool.close)
            self._streams = Streams(config, self._solves, checkpoints, metrics, throttle)
            metrics.registry.register(StreamCollector(self._streams.all))
            self.status = Status(self._streams, self._publisher, self._solves.pool, metrics)
            self._web = stack.enter_context(closing(serve_http(config, self.status, routes or {})))
            self._resources = stack.pop_all()
        self.publish_endpoint = self._publisher.endpoint
        self.listen_endpoints = self._inbox.listen_endpoints
        self.http_url = self._web.url

    def open_sources(self, inbox: Inbox) -> None:
        inbox.open(self._config)

    def run(self) -> None:
        """Serve until `stop`, then save every stream and close."""
        notifier = Notifier()
        with self._resources, threadpool_limits(1):
            self._streams.restore()
            self.status.last_turn = time.monotonic()
            self._web.start()
            self._announce()
            notifier.ready()
            try:
                self._loop(notifier)
            finally:
                self.status.last_turn = None
                notifier.stopping()
                self._streams.save()
        log.info("stopped")

    def stop(self) -> None:
        """For any thread, and for signal handlers."""
        self._stopping = True
        self._wake()

    def _loop(self, notifier: Notifier) -> None:
        awake = _poller(self._alarm.fileno(), self._publisher.socket, *self._inbox.sockets)
        resting = _poller(self._alarm.fileno(), self._publisher.socket)
        next_sweep = next_read = now = time.monotonic()
        while not self._stopping:
            wait = 0 if self._inbox.has_backlog else min(next_sweep, self._solves.next_due) - now
            if self._publisher.has_backlog:
                wait = min(wait, _FLUSH_SECONDS)
            poller, wait = (resting, min(wait, next_read - now)) if now < next_read else (awake, wait)
            ready = dict(poller.poll(math.ceil(max(wait, 0) * 1000)))
            now = time.monotonic()
            if self._alarm.fileno() in ready:
                self._alarm.recv(4096)
            if self._publisher.socket in ready:
                self._publisher.greet()
            self._publisher.flush()
            if messages := self._inbox.receive(ready, now):
                self._streams.take(messages, self._inbox.connections, now)
                if self._inbox.was_a_trickle:
                    next_read = now + _REST_SECONDS
            self.status.last_turn = now = time.monotonic()
            self._solves.advance(now)
            if now >= next_sweep:
                next_sweep = now + _SWEEP_SECONDS
                self._inbox.revive(now)
                self._streams.sweep(now)
                if self.status.health() is None:
                    notifier.alive(now)

    def _wake(self) -> None:
        # If the bell is full the loop is awake already, and if it is closed the loop has ended.
        with suppress(OSError):
            self._bell.send(b"\0")

    def _announce(self) -> None:
        for endpoint in (
            *self._config.subscribe,
            *(raw.subscribe for raw in self._config.raw_sources.values()),
        ):
            log.info("subscribing to samples at %s", endpoint)
        for endpoint in self.listen_endpoints:
            log.info("listening for samples on %s", endpoint)
        log.info("publishing spectra on %s", self.publish_endpoint)
        log.info("serving the live page and metrics on %s", self.http_url)


def _poller(*readable: int | zmq.Socket) -> zmq.Poller:
    poller = zmq.Poller()
    for source in readable:
        poller.register(source, zmq.POLLIN)
    return poller


def serve_http(config: Config, source: Backend, routes: Routes) -> WebServer:
    """Only an address that the user chose is insisted on: several daemons may share a machine."""
    host, port = http_address(config.http)
    with prefix_errors("http"):
        try:
            return WebServer((host, port), source, routes)
        except OSError as error:
            if "http" in config.model_fields_set:
                raise
            server = WebServer((host, 0), source, routes)
            log.warning("%s; using a free port instead", error)
            return server
