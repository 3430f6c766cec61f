"""A stream that is saved and restored at any point runs on like one that never stopped."""

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import spectrad
from tests.estimation.common import RATE, export_state, noise, resonance, restore_state, sine

SAMPLES = resonance(150_000, 2) + sine(210, 150_000, 2)
# Maintenance runs at multiples of this many frames.
PERIOD = 65_536


def restored(tracker):
    twin = spectrad.Tracker(RATE, 2, tracker.memory)
    restore_state(twin, export_state(tracker))
    return twin


@pytest.mark.parametrize("frames", [1, 255, 20_001, PERIOD - 1, PERIOD + 1])
def test_a_stream_saved_inside_a_chunk_runs_on_for_long(frames):
    tracker = spectrad.Tracker(RATE, 2)
    tracker.update(noise(frames, 2))
    tracker = restored(tracker)
    tracker.update(SAMPLES)
    assert tracker.frames == frames + len(SAMPLES)
    assert sorted(round(peak.freq, -1) for peak in tracker.solve().peaks) == [120, 120, 210, 210]


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("turn", [1, 1j])
def test_a_restored_survey_has_the_segments_of_one_that_never_stopped(turn, gap):
    samples = SAMPLES[:40_000] * turn
    samples[[20_000, 20_098, 20_099]] = np.nan
    steady = spectrad.Tracker(RATE, 2)
    steady.update(samples[:20_100])
    if gap:
        steady.mark_gap()
    surveys = []
    for tracker in (restored(steady), steady):
        tracker.update(samples[20_100:])
        surveys.append(export_state(tracker)["history"]["groups"][0]["records"][0]["survey"])
    for ours, expected in zip(*(survey["periodograms"] for survey in surveys), strict=True):
        np.testing.assert_allclose(ours["cross"], expected["cross"], atol=1e-9)


class Restarts(RuleBasedStateMachine):
    @initialize(memory=st.sampled_from([None, 3.0, 30.0]))
    def start(self, memory):
        self.steady, self.restarted = (spectrad.Tracker(RATE, 2, memory) for _ in range(2))
        self.update(100, hole=False)

    @rule(frames=st.integers(1, 600) | st.integers(20_000, 2 * PERIOD), hole=st.booleans())
    def update(self, frames, hole):
        block = SAMPLES.take(self.steady.frames + np.arange(frames), axis=0, mode="wrap")
        if hole:
            block[frames // 2, 0] = np.nan
        self.steady.update(block)
        self.restarted.update(block)

    @rule()
    def gap(self):
        self.steady.mark_gap()
        self.restarted.mark_gap()

    @rule()
    def save(self):
        export_state(self.restarted)

    @rule()
    def restart(self):
        self.restarted = restored(self.restarted)

    @rule()
    def solve(self):
        expected, spectrum = self.steady.solve(), self.restarted.solve()
        assert spectrum.status == "ok" and self.restarted.frames == self.steady.frames
        assert np.abs(10 * np.log10(spectrum.psd / expected.psd)).mean() < 0.1

    def teardown(self):
        if hasattr(self, "steady"):
            self.update(2 * PERIOD + 1, hole=False)
            self.solve()


TestRestarts = Restarts.TestCase
TestRestarts.settings = settings(max_examples=6, stateful_step_count=14)
