"""Readiness and watchdog notifications, as in sd_notify(3). Outside systemd they do nothing."""

import math
import os
import socket

from spectrad.text import log


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout = os.environ.get("WATCHDOG_USEC", "")
        for_us = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._period = int(timeout) / 2e6 if for_us and timeout.isdecimal() and int(timeout) else None
        self._last_ping = -math.inf

    def ready(self) -> None:
        self._send("READY=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def alive(self, now: float) -> None:
        """Call this often while all is well; it pings at half the watchdog's timeout."""
        if self._period is not None and now - self._last_ping >= self._period:
            self._last_ping = now
            self._send("WATCHDOG=1")

    def _send(self, state: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            log.warning("cannot notify systemd of %s: %s", state, error)
