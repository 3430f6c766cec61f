"""What each path answers."""

import threading
from collections.abc import Callable, Generator, Mapping
from http import HTTPStatus
from typing import Any

from spectrad.service.web.assets import asset_reply, find_assets
from spectrad.service.web.backend import Backend
from spectrad.service.web.budget import Budget
from spectrad.service.web.download import json_pieces
from spectrad.service.web.replies import JSON, Reply, as_json, text
from spectrad.service.web.view import Choices, page_view
from spectrad.wire.spectra import decode_spectrum

COMPARISON = "/page/comparison"  # a further route that, where given, the page draws beside the spectrum

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_INTERPRETER_SHARE = 0.2
# A download keeps its message in memory for as long as the client takes.
_LARGE_BYTES = 1 << 20
_LARGE_DOWNLOADS = 4
_NO_STREAM_NAMED = text("name a stream with ?stream=NAME", HTTPStatus.BAD_REQUEST)


class Routes:
    def __init__(self, backend: Backend, further: Mapping[str, Callable[[], Any]]) -> None:
        self._backend = backend
        self._further = further
        self._assets = find_assets()
        self._budget = Budget(_INTERPRETER_SHARE)
        self._large_downloads = threading.Semaphore(_LARGE_DOWNLOADS)

    def get(self, path: str, query: Mapping[str, str]) -> Reply:
        match path:
            case "/metrics":
                return Reply(self._backend.metrics(), _PROMETHEUS_TEXT)
            case "/healthz":
                return _check(self._backend.health())
            case "/readyz":
                return _check(None if self._backend.ready() else "not ready")
            case "/api/streams":
                with self._budget.turn():
                    return as_json(self._backend.streams())
            case "/api/spectrum" | "/page/view":
                return self._spectrum(path, query)
            case "/api/baseline":
                return text("use POST", HTTPStatus.METHOD_NOT_ALLOWED)
        if path in self._further:
            return as_json(self._further[path]())
        if path in self._assets:
            return asset_reply(self._assets[path])
        return text("no such page", HTTPStatus.NOT_FOUND)

    def post(self, path: str, query: Mapping[str, str]) -> Reply:
        if path != "/api/baseline":
            return text("only /api/baseline takes a POST", HTTPStatus.NOT_FOUND)
        if "stream" not in query:
            return _NO_STREAM_NAMED
        if not self._backend.reset_baseline(query["stream"]):
            return text(f"no stream {query['stream']!r}", HTTPStatus.NOT_FOUND)
        return text("learning a new baseline")

    def _spectrum(self, path: str, query: Mapping[str, str]) -> Reply:
        if "stream" not in query:
            return _NO_STREAM_NAMED
        payload = self._backend.latest(query["stream"])
        if payload is None:
            return text(f"no spectrum of {query['stream']!r}", HTTPStatus.NOT_FOUND)
        if path == "/api/spectrum":
            return self._download(payload)
        with self._budget.turn():
            message, baseline = decode_spectrum(payload), self._backend.baseline(query["stream"])
            view = page_view(message, baseline, Choices.parse(query, message))
            return as_json(view | {"comparison": COMPARISON in self._further})

    def _download(self, payload: bytes) -> Reply:
        if len(payload) < _LARGE_BYTES:
            return Reply(self._paced_json(payload), JSON)
        if not self._large_downloads.acquire(blocking=False):
            return text("too many large downloads at once; try again", HTTPStatus.SERVICE_UNAVAILABLE)
        return Reply(self._paced_json(payload), JSON, on_close=self._large_downloads.release)

    def _paced_json(self, payload: bytes) -> Generator[bytes, None, None]:
        with self._budget.turn():
            pieces = json_pieces(decode_spectrum(payload))
        while True:
            with self._budget.turn():
                piece = next(pieces, None)
            if piece is None:
                return
            yield piece.encode()


def _check(trouble: str | None) -> Reply:
    return text("ok") if trouble is None else text(trouble, HTTPStatus.SERVICE_UNAVAILABLE)
