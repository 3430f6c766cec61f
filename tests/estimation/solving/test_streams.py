"""A stream's solves keep what they can, and still follow what changes."""

import numpy as np
import pytest

import spectrad
from tests.benchmarks import long_records
from tests.estimation.common import RATE, assert_alike, floor_db, noise, resonance, sine, tracked


def followed(tracker, samples, block=1000):
    for start in range(0, len(samples), block):
        tracker.update(samples[start : start + block])
        yield tracker.solve()


def test_a_mature_stream_takes_warm_newton_steps_and_stays_near_the_cold_answer():
    samples = long_records.record(0, 150_000, "machine", 0)[1]
    tracker = tracked(samples[:110_000], 30.0)
    tracker.solve()
    spectra = list(followed(tracker, samples[110_000:], 2000))
    steps = [spectrum.solver.iterations for spectrum in spectra]
    # The prior is fitted anew about once a memory.
    assert sum(not spectrum.solver.warm for spectrum in spectra) <= 2 and np.median(steps) == 0 < max(steps)
    assert_alike(spectra[-1], tracked(samples, 30.0).solve())


def test_a_strong_new_line_is_listed_at_once_and_never_as_a_comb():
    tracker = tracked(noise(100_000) + sine(50, 100_000), 30.0)
    tracker.solve()
    after = noise(12_000, seed=1) + sine(50, 12_000) + sine(333, 12_000, power=300)
    for spectrum in followed(tracker, after):
        assert sorted(peak.freq for peak in spectrum.peaks) == pytest.approx([50, 333], abs=0.5)


@pytest.mark.parametrize("gain", [0.5, 10])
def test_a_change_of_level_is_followed_as_the_memory_has_it(gain):
    tracker = tracked(noise(40_000) + sine(50, 40_000), 10.0)
    spectra = list(followed(tracker, gain * noise(30_000, seed=1) + sine(50, 30_000), 2000))
    assert floor_db(spectra[-1]) == pytest.approx(
        10 * np.log10(gain**2 + (1 - gain**2) * np.exp(-3)), abs=0.3
    )
    assert all(len(spectrum.peaks) <= 1 for spectrum in spectra)


def test_a_resonance_that_moves_is_followed_within_three_memories():
    tracker = tracked(resonance(40_000, 2, radius=0.99), 10.0)
    *_, last = followed(tracker, resonance(30_000, 2, 1, freq=140, radius=0.99), 2000)
    assert [peak.freq for peak in last.peaks[:2]] == pytest.approx([140, 140], abs=1)


def test_the_healthy_channels_keep_their_resolution_when_one_dies():
    samples = noise(90_000, 3) + sine(100, 90_000, 3, 0.02) + sine(102, 90_000, 3, 0.02)
    samples[40_000:, 1] = np.nan
    spectrum = tracked(samples, 20.0).solve()
    found = sorted((peak.channel, round(peak.freq)) for peak in spectrum.peaks if peak.channel != 1)
    assert found == [(0, 100), (0, 102), (2, 100), (2, 102)]


def test_an_envelope_is_tracked_at_its_own_rate():
    samples = (1 + 0.3 * sine(11, 30_000)) * sine(300, 30_000) + 0.1 * noise(30_000)
    spectrum = spectrad.estimate(samples, RATE, envelope=(250, 350))
    assert spectrum.peaks[0].freq == pytest.approx(11, abs=0.05) and spectrum.freq[-1] < RATE / 2
