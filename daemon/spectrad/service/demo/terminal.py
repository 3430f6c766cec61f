"""The demo's spectra as text: redrawn in place on a terminal, and one after another in a pipe."""

import shutil
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np
from scipy.signal import find_peaks

from spectrad.service.demo.comparison import BAND, MEMORY, WINDOW, Comparison

_DEPTH_DB = 48.0
_SIDELOBE_DB = 20.0  # Welch's maxima further below its highest are not counted as peaks
_HEIGHT = 8
_GAP = "    "


class Terminal:
    def __init__(self, output: TextIO) -> None:
        self._output = output
        self._shades = " ▁▂▃▄▅▆▇█" if "utf" in output.encoding.lower() else " .:-=+*%#"
        self._lines_drawn = 0

    def introduce(self, page: str, spectra: str) -> None:
        self._print(
            f"Live page: {page}/",
            f"Spectra:   spectrad watch {spectra}",
            "",
            f"A simulated sensor sends two close lines that drift. spectrad has {MEMORY:g} s of memory;",
            f"Welch gets the last {WINDOW:g} s of the same samples, as one Hann segment. Ctrl-C stops.",
            "",
        )

    def show(self, message: dict[str, Any], welch: Comparison) -> None:
        """Draws the first channel."""
        width = min(56, (shutil.get_terminal_size().columns - len(_GAP) - 1) // 2)
        height = _HEIGHT if self._output.isatty() else 1
        detail = message["detail"]
        top = max(detail["psd"][:, 0].max(), welch.psd[:, 0].max())
        own_peaks = [peak["freq"] for peak in message["peaks"] if peak["channel"] == 0]
        tops, _ = find_peaks(welch.psd[:, 0], height=welch.psd[:, 0].max() / 10 ** (_SIDELOBE_DB / 10))
        left = [
            f"spectrad: {_hertz(own_peaks)}",
            *self._bars(detail["freq"], detail["psd"][:, 0] / top, width, height),
        ]
        right = [
            f"Welch: {_hertz(welch.freq[tops])}",
            *self._bars(welch.freq, welch.psd[:, 0] / top, width, height),
        ]
        axis = _axis(welch.truth, width)
        lines = [
            f"spectrum {message['seq']} ({message['status']}); true lines (^): {_hertz(welch.truth)}",
            *(
                f"{a[:width]:<{width}}{_GAP}{b[:width]}"
                for a, b in zip([*left, axis], [*right, axis], strict=True)
            ),
            "",
        ]
        if self._output.isatty():
            back = f"\x1b[{self._lines_drawn}F" if self._lines_drawn else ""
            self._output.write(back + "\x1b[J")
            lines = [line[: 2 * width + len(_GAP)] for line in lines]
            self._lines_drawn = len(lines)
        self._print(*lines)

    def _bars(self, freq: np.ndarray, density: np.ndarray, width: int, height: int) -> list[str]:
        """Each column is the highest density in its stretch of the band, in dB."""
        edges = np.linspace(*BAND, width + 1)
        points = np.union1d(edges[:-1], freq[(freq > BAND[0]) & (freq < BAND[1])])
        fine = np.maximum.reduceat(np.interp(points, freq, density), np.searchsorted(points, edges[:-1]))
        steps = len(self._shades) - 1
        levels = np.rint(height * steps * (1 + 10 * np.log10(fine + 1e-30) / _DEPTH_DB)).astype(int)
        rows = (np.clip(levels - row * steps, 0, steps) for row in reversed(range(height)))
        return ["".join(self._shades[level] for level in row) for row in rows]

    def _print(self, *lines: str) -> None:
        print(*lines, sep="\n", file=self._output, flush=True)


def _axis(marks: np.ndarray, width: int) -> str:
    low, high = (f"{end:g} Hz" for end in BAND)
    axis = list(low + high.rjust(width - len(low)))
    for mark in marks:
        axis[int(width * (mark - BAND[0]) / (BAND[1] - BAND[0]))] = "^"
    return "".join(axis)


def _hertz(frequencies: Iterable[float]) -> str:
    listed = ", ".join(f"{freq:.2f}" for freq in sorted(frequencies))
    return f"{listed} Hz" if listed else "no peak"
