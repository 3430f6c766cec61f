"""Log lines: plain or JSON, and a throttle for those that a sender can provoke."""

import json
import logging
import threading
import time
from collections import defaultdict
from datetime import UTC, datetime

from spectrad.text import log

_QUIET_SECONDS = 30.0
# For one kind of event in a quiet period: a flood of stream names must not become a flood of lines.
_MAX_STREAMS = 100
_MAX_LINE = 500


def configure_logging(style: str, level: str) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonFormatter() if style == "json" else plain)
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(level.upper())


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        entry |= {key: getattr(record, key) for key in ("stream", "event") if getattr(record, key, None)}
        if record.exc_text or record.exc_info:
            entry["exception"] = record.exc_text or self.formatException(
                record.exc_info or (None, None, None)
            )
        return json.dumps(entry)


class Throttle:
    """Logs each kind of event once a quiet period for each stream. For any thread."""

    def __init__(self) -> None:
        # For each event, when it was logged for which stream, oldest first.
        self._logged: defaultdict[str, dict[str | None, float]] = defaultdict(dict)
        self._lock = threading.Lock()
        self._withheld = 0
        self._next_summary = time.monotonic() + _QUIET_SECONDS

    def report(
        self,
        event: str,
        stream: str | None,
        text: str,
        level: int = logging.WARNING,
        error: Exception | None = None,
    ) -> bool:
        """Returns whether the line was logged. The traceback of `error` follows it."""
        with self._lock:
            if not self._admit(event, stream):
                return False
        line = text if stream is None else f"stream {stream!r}: {text}"
        log.log(level, "%s", line[:_MAX_LINE], exc_info=error, extra={"stream": stream, "event": event})
        return True

    def _admit(self, event: str, stream: str | None) -> bool:
        now, recent = time.monotonic(), self._logged[event]
        if self._withheld and now >= self._next_summary:
            log.info("%d repeated log lines were left out; the metrics count them all", self._withheld)
            self._next_summary, self._withheld = now + _QUIET_SECONDS, 0
        while recent and now - recent[oldest := next(iter(recent))] >= _QUIET_SECONDS:
            del recent[oldest]
        if stream in recent or len(recent) >= _MAX_STREAMS:
            self._withheld += 1
            return False
        recent[stream] = now
        return True
