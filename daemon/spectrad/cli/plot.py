"""A spectrum as a figure."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spectrad.cli.display import hertz
from spectrad.errors import InputError
from spectrad.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spectrad.estimation.spectrum import Spectrum

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_ROWS = 12  # with more channels than this, several share a row
_LABELLED_PEAKS = 5
_LABEL_SPACING = 0.09  # of the axis; labels any closer would overlap
_DEEPEST_DB = 160


def check_target(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install it with `pip install matplotlib`")
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot: {path} must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {path.parent}")


def draw(spectrum: "Spectrum", title: str, bands: Sequence[tuple[float, float]]) -> "Figure":
    """A row for each channel, since their units may differ. The focus bands get columns of their own."""
    from matplotlib.figure import Figure

    count = len(spectrum.channels)
    rows = np.array_split(np.arange(count), min(count, _MOST_ROWS))
    views = [(spectrum.freq[0], spectrum.freq[-1]), *bands]
    figure = Figure(
        figsize=(max(10, 4 + 4 * len(views)), max(4.5, 1 + 1.6 * len(rows))), layout="constrained"
    )
    grid = figure.subplots(len(rows), len(views), sharex="col", squeeze=False)
    for channels, row in zip(rows, grid, strict=True):
        for view, axes in zip(views, row, strict=True):
            _draw_view(axes, spectrum, channels.tolist(), *view)
        for band in bands:
            row[0].axvspan(*band, color="0.5", alpha=0.15, linewidth=0)
        names = [_literal(name if not name.isdigit() else f"channel {name}") for name in spectrum.channels]
        if len(channels) == 1:
            row[0].set_ylabel(names[channels[0]][:24], fontsize="small")
        else:
            row[0].legend(row[0].lines[::2], [names[k] for k in channels], fontsize="x-small", ncols=4)
    for (low, high), axes in zip(bands, grid[0, 1:], strict=True):
        axes.set_title(f"band {low:g} to {high:g} Hz", fontsize="medium")
    for axes in grid[-1]:
        axes.set_xlabel("Frequency (Hz)")
    figure.supylabel("Power spectral density (dB re 1 unit²/Hz)", fontsize="medium")
    figure.suptitle(_literal(title) + ("" if spectrum.status == "ok" else f" ({spectrum.status})"))
    return figure


def _draw_view(axes: "Axes", spectrum: "Spectrum", channels: list[int], low: float, high: float) -> None:
    # One point past each edge, so that the curve fills the view.
    inside = slice(max(np.searchsorted(spectrum.freq, low) - 1, 0), np.searchsorted(spectrum.freq, high) + 1)
    freq = spectrum.freq[inside]
    labelled: list[float] = []
    for channel in channels:
        psd = spectrum.psd[inside, channel]
        floor = psd.max() * 10 ** (-_DEEPEST_DB / 10)
        level = 10 * np.log10(np.maximum(psd, floor)) if floor > 0 else np.full(len(psd), np.nan)
        (curve,) = axes.plot(freq, level, linewidth=1)
        peaks = [p.freq for p in spectrum.peaks if p.channel == channel and low <= p.freq <= high]
        heights = [level[abs(freq - peak).argmin()] for peak in peaks]
        axes.plot(peaks, heights, ".", color="C3" if len(channels) == 1 else curve.get_color())
        for peak, height in zip(peaks, heights, strict=True):
            place = (peak - low) / (high - low)
            if len(labelled) < _LABELLED_PEAKS and all(
                abs(place - other) > _LABEL_SPACING for other in labelled
            ):
                labelled.append(place)
                side = "left" if place < 0.05 else "right" if place > 0.95 else "center"
                axes.annotate(
                    f"{hertz(peak)} Hz",
                    (peak, height),
                    (0, 4),
                    textcoords="offset points",
                    ha=side,
                    fontsize="x-small",
                )
    if not spectrum.psd[:, channels].any():
        axes.text(0.5, 0.5, "no signal", transform=axes.transAxes, ha="center", color="0.4")
        axes.set_yticks([])
    axes.set_xlim(low, high)
    axes.margins(y=0.2)
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    """matplotlib would read what lies between two dollar signs as a formula."""
    return printable(text).replace("$", r"\$")
