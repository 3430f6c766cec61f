"""Draws a spectrum's curves with matplotlib, which is imported only then."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spectrad.estimation.findings.detail import Detail
from spectrad.estimation.findings.units import squared_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spectrad.estimation.spectrum import Peak

# A longer legend would hide the curves.
_MOST_IN_LEGEND = 16


def draw(
    ax: "Axes | None", detail: Detail, peaks: Sequence["Peak"], channels: Sequence[str], units: Sequence[str]
) -> "Axes":
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("drawing needs matplotlib: install spectrad with the extra 'plot'") from error
        ax = plt.subplots(layout="constrained")[1]
    shared, curves, labels = len(set(units)) == 1, [], []
    for channel in np.flatnonzero(detail.psd.any(axis=0)).tolist():
        psd = detail.psd[:, channel]
        labels.append(channels[channel] + (f" ({units[channel]})" if units[channel] and not shared else ""))
        curves += ax.semilogy(detail.freq, psd, linewidth=0.9)
        colour = curves[-1].get_color()
        low, high = detail.low[:, channel], detail.high[:, channel]
        ax.fill_between(detail.freq, low, high, color=colour, alpha=0.2, linewidth=0)
        own = [peak.freq for peak in peaks if peak.channel == channel]
        ax.plot(own, np.interp(own, detail.freq, psd), ".", color=colour, markersize=4)
    ax.set_xlim(detail.freq[0], detail.freq[-1])
    ax.set_xlabel("Frequency (Hz)")
    # Users' text must not be read as mathematics.
    ax.set_ylabel(
        f"Density ({squared_unit(units[0] if shared and units[0] else 'unit')}/Hz)", parse_math=False
    )
    if 1 < len(curves) <= _MOST_IN_LEGEND:
        for text in ax.legend(curves, labels, loc="upper right", fontsize="small").get_texts():
            text.set_parse_math(False)
    return ax
