"""One HTTP exchange: parse the request, ask the routes, write the reply."""

import ipaddress
import socket
from contextlib import closing
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from spectrad.service.web.replies import Reply, text
from spectrad.service.web.routes import Routes
from spectrad.text import log

_MAX_BODY_BYTES = 4096
_HEADERS = {
    "Cache-Control": "no-cache",
    "X-Content-Type-Options": "nosniff",
    # Plotly needs inline styles, and draws a heat map as a data: image.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'",
}


class Handler(BaseHTTPRequestHandler):
    timeout = 10  # for each read or write

    def __init__(self, routes: Routes, *args: Any) -> None:
        self._routes = routes
        super().__init__(*args)

    def do_GET(self) -> None:
        self._send(self._routes.get(*self._target()))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        # No route takes a body, but closing on an unread one would reset the connection.
        length = self.headers.get("Content-Length", "")
        if length.isdecimal() and len(length) < 10:
            self.rfile.read(min(int(length), _MAX_BODY_BYTES))
        if _from_foreign_page(self.headers.get("Origin"), self.headers.get("Host", "")):
            why = "a browser may do this only from this server's page, opened by its address or host name"
            self._send(text(why, HTTPStatus.FORBIDDEN))
        else:
            self._send(self._routes.post(*self._target()))

    def version_string(self) -> str:
        return "spectrad"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%r", format % args)

    def _target(self) -> tuple[str, dict[str, str]]:
        path, _, query = self.path.partition("?")
        return path, dict(parse_qsl(query))

    def _send(self, reply: Reply) -> None:
        with closing(reply):
            cached = reply.etag is not None and reply.etag == self.headers.get("If-None-Match")
            self.send_response(HTTPStatus.NOT_MODIFIED if cached else reply.status)
            for name, value in (_HEADERS | reply.headers()).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD" and not cached:
                for piece in reply.pieces():
                    self.wfile.write(piece)


def _from_foreign_page(origin: str | None, host: str) -> bool:
    """Browsers name the sending page in every POST; other clients send no Origin.

    A matching Host is not enough: a foreign site can point its own name at this machine.
    """
    if origin is None:
        return False
    try:
        page = urlsplit(origin)
        if page.netloc != host:
            return True
        if page.hostname not in ("localhost", socket.gethostname().lower()):
            ipaddress.ip_address(page.hostname or "")
    except ValueError:
        return True
    return False
