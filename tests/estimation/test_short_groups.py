"""Two cycles of a fault record, as a protection relay saves them."""

import numpy as np
import pytest

import spectrad

FRAME = np.arange(40)[:, None]


def showing_the_line(samples):
    return {peak.channel for peak in spectrad.estimate(samples, 1200).peaks if abs(peak.freq - 60) < 3}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("others", ["status flags", "noise"])
def test_other_channels_do_not_hide_the_line_of_a_short_record(others, seed):
    random = np.random.default_rng(seed)
    phases, offsets = random.uniform(0, 6, 4), random.uniform(-0.4, 0.4, 4)
    currents = np.sin(np.pi * FRAME / 10 + phases) + offsets * np.exp(-FRAME / 20)
    rest = random.normal(size=(40, 3)) if others == "noise" else np.array([15, 15, 10]) <= FRAME
    currents += 0.02 * random.normal(size=(40, 4))
    alone, among_others = showing_the_line(currents), showing_the_line(np.c_[currents, rest])
    assert len(alone) >= 3 and among_others >= alone


def test_short_noise_keeps_its_cross_spectra():
    for seed in range(8):
        spectrum = spectrad.estimate(np.random.default_rng(seed).normal(size=(40, 7)), 1200)
        assert len(spectrum.groups) == 1
