"""The HTTP server's life: bind, serve on a thread, close."""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from spectrad.service.web.backend import Backend
from spectrad.service.web.connections import Listener
from spectrad.service.web.handler import Handler
from spectrad.service.web.routes import Routes

_STOP_POLL_SECONDS = 0.1


class WebServer:
    """Binds at once. `routes` maps further GET paths to functions whose result is sent as JSON."""

    def __init__(
        self,
        address: tuple[str, int],
        backend: Backend,
        routes: Mapping[str, Callable[[], Any]] | None = None,
    ) -> None:
        host, port = address
        try:
            self._listener = Listener(address, partial(Handler, Routes(backend, routes or {})))
        except OSError as error:
            raise OSError(f"cannot serve HTTP on {host}:{port}: {error.strerror or error}") from error
        self._thread = threading.Thread(
            target=self._listener.serve_forever, args=(_STOP_POLL_SECONDS,), name="http", daemon=True
        )
        host, port = self._listener.socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._listener.shutdown()
            self._thread.join()
        self._listener.server_close()
