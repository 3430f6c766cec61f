"""Gains on single channels, which make a spectrum integrate to the measured variance."""

from dataclasses import dataclass, replace

import numpy as np

from spectrad.approximation.systems import System, constant, series

# A mismatch of the variance up to this factor is spread over all frequencies.
_FLAT_UP_TO = 1.1
# A larger mismatch is corrected near 0 or near the highest peak. Each pair is a distance in radians, and the
# share of the power that must lie within it. Drift is tried first, since a record says least about it.
_DRIFT, _DOMINANT = (0.01, 0.1), (0.05, 0.6)
# A peak's half width is the distance that holds this share of its power. A resonance has half within it.
_COVERED = 0.6
# The filter is this many times as wide as the peak, so that its gain is nearly even across the peak.
_SECTION_WIDTHS = 3.0
# In radians. A wider filter would raise or lower the whole floor.
_WIDEST_SECTION = 0.5


@dataclass(frozen=True)
class PeakingFilter:
    """A pole and a zero at one angle, each at its gap inside the circle. Its gain is 1 away from there."""

    angle: float
    pole_gap: float
    zero_gap: float
    real: bool

    def _first_orders(self) -> list[tuple[complex, complex]]:
        turn = complex(np.exp(1j * self.angle))
        turns = [turn, turn.conjugate()] if self.real else [turn]
        if self.real and abs(turn.imag) < self.pole_gap:
            turns = [np.sign(turn.real)]
        return [(turn * np.exp(-self.pole_gap), turn * np.exp(-self.zero_gap)) for turn in turns]

    def at(self, theta: np.ndarray) -> np.ndarray:
        z = np.exp(1j * theta)
        return np.prod([(z - zero) / (z - pole) for pole, zero in self._first_orders()], axis=0)

    def system(self) -> System:
        (pole, zero), *mirrored = self._first_orders()
        if not mirrored:
            return System(*np.array([pole, 1, pole - zero, 1]).reshape(4, 1, 1))
        residue = (pole - zero) * (pole - zero.conjugate()) / (1j * pole.imag)
        rotation = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
        return System(rotation, np.eye(2, 1), np.array([[residue.real, -residue.imag]]), np.eye(1))


@dataclass(frozen=True)
class Gain:
    flat: float = 1.0
    sections: tuple[PeakingFilter, ...] = ()

    def at(self, theta: np.ndarray) -> np.ndarray:
        values = np.full(len(theta), self.flat, complex)
        for section in self.sections:
            values *= section.at(theta)
        return values

    def system(self) -> System:
        system = constant(np.array([[self.flat]]))
        for section in self.sections:
            system = series(system, section.system())
        return system


def closing_gain(theta: np.ndarray, power: np.ndarray, top: float, variance: float, real: bool) -> Gain:
    """A gain g with Σ power |g(θ)|² = variance, for a channel whose highest density is at the angle `top`.

    If one peak holds most of the power, the error lies in that peak. Then g leaves the floor as it is.
    """
    ratio = variance / power.sum()
    if 1 / _FLAT_UP_TO < ratio < _FLAT_UP_TO:
        return Gain(np.sqrt(ratio))
    for centre, (radius, share) in ((0.0, _DRIFT), (top, _DOMINANT)):
        distance = np.abs(np.exp(1j * theta) - np.exp(1j * centre))
        near = np.flatnonzero(distance < radius)
        held = power[near].sum()
        wanted = variance - np.delete(power, near).sum()
        if held >= share * power.sum() and wanted > 0:
            near = near[distance[near].argsort()]
            # Wide enough that little of the peak, as it is or as it should be, lies outside.
            count = np.searchsorted(power[near].cumsum(), held - (1 - _COVERED) * min(held, wanted))
            width = distance[near[count.clip(0, len(near) - 1)]] + np.diff(theta).min()
            section = _section(
                theta, power, PeakingFilter(centre, width, width, real), wanted / held, variance
            )
            return Gain(np.sqrt(variance / (power @ np.abs(section.at(theta)) ** 2)), (section,))
    return Gain(np.sqrt(ratio))


def _section(
    theta: np.ndarray, power: np.ndarray, peak: PeakingFilter, gain: float, variance: float
) -> PeakingFilter:
    """One that multiplies the peak's power by about `gain`, so that the whole comes to `variance`."""
    pole_gap = min(_SECTION_WIDTHS * peak.pole_gap / np.sqrt(min(gain, 1)), _WIDEST_SECTION)
    zero_gaps = pole_gap * np.sqrt(gain) * 2.0 ** np.arange(-2, 2.1, 0.5)
    sections = [replace(peak, pole_gap=pole_gap, zero_gap=gap) for gap in zero_gaps]
    totals = [power @ np.abs(section.at(theta)) ** 2 for section in sections]
    zero_gap = np.exp(np.interp(np.log(variance), np.log(totals), np.log(zero_gaps)))
    return replace(peak, pole_gap=pole_gap, zero_gap=zero_gap)
