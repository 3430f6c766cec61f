"""The few numbers of a spectrum that people alert on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectrad.estimation.density.mesh import cell_edges
from spectrad.estimation.spectrum import Spectrum
from spectrad.service.config.stream_setup import Band

_EVERYTHING = Band("all", -math.inf, math.inf)


@dataclass(frozen=True)
class Figures:
    channels: tuple[str, ...]
    rms: list[float]
    bands: list[dict[str, Any]]  # as in the spectrum message
    coherence: dict[tuple[str, str, str], float]  # by band and the two channels


def measure(spectrum: Spectrum, bands: Sequence[Band], pairs: Sequence[tuple[int, int]]) -> Figures:
    names = tuple(spectrum.channels)
    summaries = [summarise(spectrum, band, pairs) for band in bands]
    by_band = {summary["name"]: summary["coherence"] for summary in summaries}
    by_band = by_band or {_EVERYTHING.name: [_coherence(spectrum, _EVERYTHING, *pair) for pair in pairs]}
    return Figures(
        names,
        np.sqrt(cell_widths(spectrum.freq) @ spectrum.psd).tolist(),
        summaries,
        {
            (band, names[first], names[second]): value
            for band, values in by_band.items()
            for (first, second), value in zip(pairs, values, strict=True)
            if value is not None
        },
    )


def cell_widths(freq: np.ndarray, band: Band = _EVERYTHING) -> np.ndarray:
    """How much of each grid point's cell lies in the band."""
    return np.diff(np.clip(cell_edges(freq), band.low, band.high))


def summarise(spectrum: Spectrum, band: Band, pairs: Sequence[tuple[int, int]] = ()) -> dict[str, Any]:
    """One entry of the spectrum message's `bands`."""
    weakest_first = reversed(spectrum.peaks)
    strongest = {peak.channel: peak.freq for peak in weakest_first if band.low <= peak.freq <= band.high}
    return band._asdict() | {
        "power": spectrum.band_power(band.low, band.high).tolist(),
        "peak_freq": [strongest.get(channel) for channel in range(len(spectrum.channels))],
        "coherence": [_coherence(spectrum, band, *pair) for pair in pairs],
    }


def _coherence(spectrum: Spectrum, band: Band, first: int, second: int) -> float | None:
    """(∫|Sxy|)² / (∫Sxx ∫Syy): weighted by power, and blind to a delay between the two.

    None if the two were not solved together.
    """
    if not any(first in group and second in group for group in spectrum.groups):
        return None
    widths = cell_widths(spectrum.freq, band)
    scale = np.sqrt(widths @ spectrum.psd[:, [first, second]]).prod()
    return min(1.0, float(widths @ np.abs(spectrum.csd[:, first, second]) / scale) ** 2) if scale else 0.0
