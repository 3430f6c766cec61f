"""The simulated sensor and a real daemon, joined by sockets on free loopback ports."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Self

from spectrad.service.config import load_config
from spectrad.service.daemon import Daemon
from spectrad.service.demo import sensor
from spectrad.service.demo.comparison import BAND, MEMORY, WINDOW, Comparison, compare
from spectrad.service.web.routes import COMPARISON
from spectrad.wire.clients import Sender, Subscriber

STREAM = "two-lines"

_INTERVAL = 0.25
_HEAD_START = 2 * WINDOW  # seconds of samples sent at once, so that the first spectrum is worth seeing
_PATIENCE = 60.0


class Session:
    def __init__(self) -> None:
        free_port = "tcp://127.0.0.1:0"
        endpoints = {"listen": [free_port], "publish": free_port, "http": "127.0.0.1:0"}
        settings = {
            "interval": _INTERVAL,
            "memory": MEMORY,
            "bands": [BAND],
            "baseline": 0,  # the lines never rest
            "workers": 0,  # one small stream needs no process, whose start would delay the first spectrum
        }
        config = load_config(None, endpoints | settings)
        self.daemon = Daemon(config, {COMPARISON: self._comparison_for_page})
        self._thread = threading.Thread(target=self.daemon.run, name="daemon")
        self._frames = round(_HEAD_START * sensor.RATE)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.daemon.stop()
        self._thread.join()

    def spectra(self, stop: threading.Event) -> Iterator[tuple[dict[str, Any], Comparison]]:
        """Plays the sensor in real time, and yields each spectrum with Welch's for the same moment."""
        with ExitStack() as stack:
            subscriber = stack.enter_context(Subscriber(self.daemon.publish_endpoint, STREAM))
            endpoint = self.daemon.listen_endpoints[0]
            sender = Sender(endpoint, STREAM, sensor.RATE, sensor.CHANNELS, bind=False, timeout=_PATIENCE)
            stack.enter_context(sender)
            sent, began = 0, time.monotonic()
            heard = began
            while not stop.is_set():
                due = round((time.monotonic() - began + _HEAD_START) * sensor.RATE)
                if due - sent >= sensor.BLOCK:
                    sender.send(sensor.samples(sent, due))
                    sent = due
                if message := subscriber.receive(sensor.BLOCK / sensor.RATE):
                    self._frames = message["frames"]
                    yield message, compare(message["frames"])
                    heard = time.monotonic()
                elif time.monotonic() - heard > _PATIENCE or not self._thread.is_alive():
                    raise OSError("the demo's daemon has stopped publishing")

    def _comparison_for_page(self) -> dict[str, Any]:
        return compare(self._frames).for_page()
