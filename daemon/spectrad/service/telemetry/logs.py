"""Log lines: plain or JSON, and a throttle for those that a sender can provoke."""

import json
import logging
import time
from collections import defaultdict
from datetime import UTC, datetime

log = logging.getLogger("spectrad")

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
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class Throttle:
    """Logs each kind of event once a quiet period for each stream. Belongs to one thread."""

    def __init__(self) -> None:
        # For each event, when it was logged for which stream, oldest first.
        self._logged: defaultdict[str, dict[str | None, float]] = defaultdict(dict)
        self._withheld = 0
        self._next_summary = time.monotonic() + _QUIET_SECONDS

    def report(self, event: str, stream: str | None, text: str, level: int = logging.WARNING) -> bool:
        """Whether the line was logged."""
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
        line = text if stream is None else f"stream {stream!r}: {text}"
        # The text may quote a sender, who must not be able to forge a line of the log.
        printable = "".join(letter if letter.isprintable() else " " for letter in line[:_MAX_LINE])
        log.log(level, "%s", printable, extra={"stream": stream, "event": event})
        return True
