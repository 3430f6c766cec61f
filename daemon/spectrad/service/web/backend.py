"""What the HTTP server needs from the daemon, or from a cluster's front."""

from typing import Any, Protocol


class Backend(Protocol):
    """Every method is called from HTTP threads."""

    def streams(self) -> list[dict[str, Any]]:
        """For each stream: name, health, rate, channels, frames, frames_lost, seq, time and drift."""

    def latest(self, stream: str) -> bytes | None:
        """The stream's last spectrum message, encoded."""

    def baseline(self, stream: str) -> dict[str, Any] | None:
        """The baseline's `freq` and `psd` (points × channels), and the time when it was `completed`."""

    def metrics(self) -> bytes:
        """Prometheus text."""

    def health(self) -> str | None:
        """None, or what is stuck."""

    def ready(self) -> bool:
        """Whether the sockets are up."""

    def reset_baseline(self, stream: str) -> bool:
        """Learn the stream's baseline anew. False if there is no such stream."""
