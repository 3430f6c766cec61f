"""Gains on single channels, which make a spectrum integrate to the measured variance."""

from dataclasses import dataclass

import numpy as np

from spectrad.approximation.systems import System, constant, series

# A mismatch of the variance up to this factor is spread over all frequencies.
_FLAT_UP_TO = 1.1
# Beyond it, a peak that holds this share of the power within so many radians takes the correction.
_DOMINANT_SHARE, _DOMINANT_WITHIN = 0.6, 0.05
_SECTION_WIDTHS = 5.0
_WIDEST_SECTION = 0.5


@dataclass(frozen=True)
class Section:
    """A pole and a zero at one angle, so far inside the circle. Its gain is 1 away from there."""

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
    sections: tuple[Section, ...] = ()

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
    """For a channel with `power` at each angle, and its highest density at `top`.

    If one peak holds most of the power, the mismatch is that peak's, and the floor must not pay for it.
    """
    ratio = variance / power.sum()
    if 1 / _FLAT_UP_TO < ratio < _FLAT_UP_TO:
        return Gain(np.sqrt(ratio))
    distance = np.abs(np.exp(1j * theta) - np.exp(1j * top))
    order = distance.argsort()
    width = distance[order[max(np.searchsorted(power[order].cumsum(), _DOMINANT_SHARE * power.sum()), 1)]]
    if width > _DOMINANT_WITHIN:
        return Gain(np.sqrt(ratio))
    pole_gap = min(_SECTION_WIDTHS * width / np.sqrt(min(ratio, 1)), _WIDEST_SECTION)
    zero_gaps = pole_gap * np.sqrt(ratio) * 2.0 ** np.arange(-3, 3)
    totals = [power @ np.abs(Section(top, pole_gap, gap, real).at(theta)) ** 2 for gap in zero_gaps]
    zero_gap = np.exp(np.interp(np.log(variance), np.log(totals), np.log(zero_gaps)))
    section = Section(top, pole_gap, zero_gap, real)
    return Gain(np.sqrt(variance / (power @ np.abs(section.at(theta)) ** 2)), (section,))
