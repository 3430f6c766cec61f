"""The part of a spectrum that the live page draws. Its size does not grow with the stream's width."""

from typing import Any

import numpy as np

MAX_CURVES = 8
_MAX_PEAKS = 64
_PASSED_ON = ("seq", "time", "frames", "rate", "channels", "status", "notes", "solver")


def page_view(message: dict[str, Any], shown: list[int], pair: list[int]) -> dict[str, Any]:
    """Curves for the channels `shown`, and coherence and phase for `pair`.

    Channels that the stream lacks are left out, since it may have restarted with fewer.
    """
    psd = message["psd"]
    present = range(psd.shape[1])
    shown = [channel for channel in shown if channel in present][:MAX_CURVES]
    has_pair = len(pair) == len(set(pair)) == 2 and all(channel in present for channel in pair)
    return {key: message[key] for key in _PASSED_ON} | {
        "freq": message["freq"].tolist(),
        "curves": [{"channel": channel, "db": decibels(psd[:, channel])} for channel in shown],
        "peaks": [peak for peak in message["peaks"] if peak["channel"] in shown][:_MAX_PEAKS],
        "pair": _pair(message, *pair) if has_pair else None,
    }


def decibels(density: np.ndarray) -> list[float | None]:
    """None where the density is zero, as on a dead channel."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return _rounded(10 * np.log10(density, dtype=float), 2)


def _pair(message: dict[str, Any], first: int, second: int) -> dict[str, Any] | None:
    cross = message["csd"][:, first, second].astype(complex)
    if not cross.any():
        return None
    amplitude = np.sqrt(message["psd"][:, [first, second]], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        coherence = (np.abs(cross) / amplitude.prod(axis=1)) ** 2
    return {"coherence": _rounded(coherence, 4), "phase": _rounded(np.angle(cross, deg=True), 1)}


def _rounded(values: np.ndarray, digits: int) -> list[float | None]:
    return np.where(np.isfinite(values), values.round(digits).astype(object), np.array(None)).tolist()
