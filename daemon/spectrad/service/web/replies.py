"""HTTP replies as values."""

import json
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

JSON = "application/json"


@dataclass(frozen=True)
class Reply:
    body: bytes | Generator[bytes, None, None]
    content_type: str
    status: HTTPStatus = HTTPStatus.OK
    etag: str | None = None
    on_close: Callable[[], None] | None = None

    def headers(self) -> dict[str, str]:
        headers = {"Content-Type": self.content_type}
        if isinstance(self.body, bytes):
            headers["Content-Length"] = str(len(self.body))
        if self.etag is not None:
            headers["ETag"] = self.etag
        return headers

    def pieces(self) -> Iterable[bytes]:
        return [self.body] if isinstance(self.body, bytes) else self.body

    def close(self) -> None:
        if not isinstance(self.body, bytes):
            self.body.close()
        if self.on_close is not None:
            self.on_close()


def text(line: str, status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(f"{line}\n".encode(), "text/plain; charset=utf-8", status)


def as_json(value: Any) -> Reply:
    return Reply(json.dumps(value, separators=(",", ":"), allow_nan=False).encode(), JSON)
