"""The spectrum that a stream had when all was well, and the drift from it."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectrad.approximation.systems import adjoint
from spectrad.estimation.spectrum import Spectrum
from spectrad.service.solving.figures import cell_widths

# Of a matrix's trace. It gives a singular one a Cholesky factor, and moves a score by 1e-3 at most.
_LOADING = 1e-13


@dataclass(frozen=True)
class Baseline:
    """The mean spectral matrix of each group of channels, over `seconds` of signal."""

    freq: np.ndarray
    groups: list[list[int]]
    blocks: list[np.ndarray]
    seconds: float = 0.0
    completed: float | None = None

    @classmethod
    def start(cls, spectrum: Spectrum) -> "Baseline":
        groups = [[int(channel) for channel in group] for group in spectrum.groups]
        # A channel that is dead now must still count as drift when it comes to life.
        grouped = {channel for group in groups for channel in group}
        groups += [[channel] for channel in range(len(spectrum.channels)) if channel not in grouped]
        return cls(spectrum.freq, groups, _blocks(spectrum, groups))

    def suits(self, spectrum: Spectrum) -> bool:
        return self.freq.shape == spectrum.freq.shape and np.allclose(self.freq, spectrum.freq)

    def learn(self, spectrum: Spectrum, seconds: float, period: float) -> "Baseline":
        """Average in a spectrum that stands for `seconds` of signal; `period` of them complete it."""
        total = self.seconds + seconds
        share = seconds / total if total else 1.0
        pairs = zip(self.blocks, _blocks(spectrum, self.groups), strict=True)
        blocks = [old + share * (new - old) for old, new in pairs]
        return Baseline(self.freq, self.groups, blocks, total, time.time() if total >= period else None)

    def drift(self, spectrum: Spectrum) -> float:
        """The Hellinger distance over the root of both spectra's power: 0 if equal, 1 if disjoint.

        Each channel is first scaled by its power in the two together, so that its unit does not matter.
        """
        widths = cell_widths(self.freq)
        squared, live_channels = 0.0, 0
        for then, now in zip(self.blocks, _blocks(spectrum, self.groups), strict=True):
            power = widths @ np.diagonal(then + now, axis1=1, axis2=2).real
            gain = np.divide(1.0, np.sqrt(power), out=np.zeros_like(power), where=power > 0)
            scale = np.outer(gain, gain)
            squared += widths @ _squared_distances(then * scale, now * scale)
            live_channels += int(np.count_nonzero(gain))
        return min(1.0, float(np.sqrt(max(squared, 0.0) / max(live_channels, 1))))

    def curves(self) -> dict[str, Any]:
        psd = np.concatenate([np.einsum("fii->fi", block).real for block in self.blocks], axis=1)
        order = np.argsort(np.concatenate(self.groups))
        return {"freq": self.freq, "psd": psd[:, order], "completed": self.completed}

    def export(self) -> dict[str, Any]:
        return {
            "freq": self.freq,
            "groups": self.groups,
            "blocks": self.blocks,
            "seconds": self.seconds,
            "completed": self.completed,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], channels: int) -> "Baseline":
        baseline = cls(state["freq"], state["groups"], state["blocks"], state["seconds"], state["completed"])
        members = sorted(channel for group in baseline.groups for channel in group)
        shapes = [(len(baseline.freq), len(group), len(group)) for group in baseline.groups]
        if members != list(range(channels)) or shapes != [block.shape for block in baseline.blocks]:
            raise ValueError("its baseline does not match its channels")
        if not all(np.isfinite(block).all() for block in baseline.blocks):
            raise ValueError("its baseline is not finite")
        return baseline


def _blocks(spectrum: Spectrum, groups: list[list[int]]) -> list[np.ndarray]:
    return [spectrum.csd[:, np.array(group)[:, None], group] for group in groups]


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """tr A + tr B − 2 tr √(L*BL), where A = LL*, at each frequency.

    `hellinger_distance` keeps more digits near 0, which a score does not need, at several times the cost.
    """
    traces = np.einsum("fii->f", first + second).real
    loading = np.maximum(_LOADING * traces, np.finfo(float).tiny)
    root = np.linalg.cholesky(first + loading[:, None, None] * np.eye(first.shape[1]))
    return traces - 2 * np.sqrt(np.linalg.eigvalsh(adjoint(root) @ second @ root).clip(0)).sum(axis=1)
