"""A spectrum as a figure."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spectrad.errors import InputError
from spectrad.estimation import plotting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spectrad.estimation.spectrum import Spectrum

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_ROWS = 12  # with more channels than this, several share a row


def check_target(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install it with `pip install matplotlib`")
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot: {path} must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {path.parent}")


def draw(
    spectrum: "Spectrum", title: str, bands: Sequence[tuple[float, float]], top: float = np.inf
) -> "Figure":
    """A row for each channel, since their units may differ. The focus bands get columns of their own."""
    from matplotlib.figure import Figure

    count = len(spectrum.channels)
    rows = np.array_split(np.arange(count), min(count, _MOST_ROWS))
    views = [(spectrum.freq[0], min(spectrum.freq[-1], top)), *bands]
    figure = Figure(
        figsize=(max(11, 4 + 4 * len(views)), max(4.5, 1 + 1.9 * len(rows))), layout="constrained"
    )
    widths = [2] + [1] * len(bands)
    grid = figure.subplots(len(rows), len(views), sharex="col", squeeze=False, width_ratios=widths)
    for channels, row in zip(rows, grid, strict=True):
        for view, axes in zip(views, row, strict=True):
            plotting.draw(axes, spectrum, channels.tolist(), *view)
            axes.set(xlabel="", ylabel="")
        for axes in row[1:]:
            if legend := axes.get_legend():
                legend.remove()
        for band in bands:
            row[0].axvspan(*band, color="0.5", alpha=0.15, linewidth=0)
        row[0].set_ylabel(_row_label(spectrum, channels.tolist()), fontsize="small")
    for (low, high), axes in zip(bands, grid[0, 1:], strict=True):
        axes.set_title(f"{low:g} to {high:g} Hz", fontsize="medium")
    for axes in grid[-1]:
        axes.set_xlabel("Frequency (Hz)")
    figure.supylabel("Power spectral density, with its 95% interval", fontsize="medium")
    figure.suptitle(plotting.literal(title) + ("" if spectrum.status == "ok" else f" ({spectrum.status})"))
    return figure


def _row_label(spectrum: "Spectrum", channels: list[int]) -> str:
    """The unit, under the name of a channel that has the row to itself. Others are named in a legend."""
    unit = plotting.density_label(spectrum, channels)
    if len(channels) > 1:
        return unit
    name = spectrum.channels[channels[0]]
    return plotting.literal(f"channel {name}" if name.isdigit() else name[:24]) + "\n" + unit
