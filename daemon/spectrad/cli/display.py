"""Spectrum messages as text for a terminal."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from spectrad.text import printable

Message = Mapping[str, Any]
_PEAKS_IN_A_LINE = 48
_PEAKS_PER_CHANNEL = 6


def spectrum_line(message: Message) -> str:
    """Time, stream, status, each channel's strongest peaks, and the notes."""
    each = max(1, min(_PEAKS_PER_CHANNEL, _PEAKS_IN_A_LINE // len(message["channels"])))
    parts = [f"{_clock(message['time'])} {message['stream']} {message['status']} {message['frames']} frames"]
    for name, peaks in _peaks_by_channel(message):
        if peaks:
            parts.append(f"{name}: {', '.join(hertz(peak['freq']) for peak in peaks[:each])} Hz")
    if not message["peaks"]:
        parts.append("no peaks")
    return printable(" | ".join([*parts, *message["notes"]]))


def peak_table(message: Message) -> str:
    """Each channel's strongest peaks, so that a loud channel does not hide a quiet one's."""
    rows = [("channel", "freq (Hz)", "width (Hz)", "power (unit^2)")]
    for name, peaks in _peaks_by_channel(message):
        label = printable(name)
        for peak in peaks[:_PEAKS_PER_CHANNEL]:
            rows.append((label, hertz(peak["freq"]), f"{peak['width']:.3g}", f"{peak['power']:.3g}"))
        if not peaks:
            rows.append((label, "no peaks", "", ""))
    width = max(len(row[0]) for row in rows)
    lines = [
        f"{name:<{width}} {freq:>11} {span:>11} {power:>15}".rstrip() for name, freq, span, power in rows
    ]
    if message["status"] != "ok":
        lines.append(f"status: {message['status']}")
    return "\n".join([*lines, *(f"note: {printable(note)}" for note in message["notes"])])


def hertz(freq: float) -> str:
    """Five significant digits, never with an exponent."""
    digits = math.floor(math.log10(abs(freq))) + 1 if freq else 1
    return f"{freq:.{min(max(5 - digits, 0), 12)}f}"


def _peaks_by_channel(message: Message) -> list[tuple[str, list[dict[str, Any]]]]:
    return [
        (name, [peak for peak in message["peaks"] if peak["channel"] == channel])
        for channel, name in enumerate(message["channels"])
    ]


def _clock(time: float | None) -> str:
    try:
        return (datetime.now() if time is None else datetime.fromtimestamp(time)).strftime("%H:%M:%S")
    except (OverflowError, OSError, ValueError):  # a sender's time is passed on, whatever its epoch
        return "--:--:--"
