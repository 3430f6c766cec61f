"""An HTTP listener on which slow clients cost a bounded amount and cannot lock others out.

Waitress and Cheroot would need less code. But with their defaults, 110 stalled clients make either fail the
health check, on which a supervisor restarts the daemon.
"""

import errno
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from spectrad.text import log

MAX_CONNECTIONS = 64
_OUT_OF_FILES_PAUSE_SECONDS = 0.05


class Listener(socketserver.ThreadingTCPServer):
    """Serves each connection on a thread. When full, it hangs up on the oldest one.

    Honest requests last milliseconds, so the oldest connection is a stalled one. Refusing the
    newest instead would let stalled browsers fail the health check.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: tuple[str, int], handler: Callable[..., Any]) -> None:
        host, port = address
        self._open: dict[socket.socket, None] = {}  # oldest first
        self._lock = threading.Lock()
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host.strip("[]"), port), handler)

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            return super().get_request()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                time.sleep(_OUT_OF_FILES_PAUSE_SECONDS)  # the server would try again at once, and spin
            raise

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._lock:
            if len(self._open) >= MAX_CONNECTIONS:
                self._hang_up(next(iter(self._open)))
            self._open[request] = None
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._open.pop(request, None)
        super().shutdown_request(request)

    def server_close(self) -> None:
        with self._lock:
            for connection in list(self._open):
                self._hang_up(connection)
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            log.exception("an HTTP request failed")

    def _hang_up(self, connection: socket.socket) -> None:
        """Wake the connection's thread, which then closes it."""
        del self._open[connection]
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
