import numpy as np
import pytest

from spectrad.feeds.lsl import Dropouts
from tests.feeds.rig import run_offline


@pytest.mark.slow
def test_a_real_outlet_gives_its_rate_labels_and_units_and_its_restart_is_a_gap(tmp_path):
    run_offline("lsl_outlet_restarts", tmp_path)


@pytest.mark.slow
def test_irregular_streams_strings_and_namesakes_are_refused_with_the_reason(tmp_path):
    run_offline("lsl_streams_without_a_spectrum", tmp_path)


@pytest.mark.parametrize("clock", [0.9995, 1.0005])
def test_time_stamps_reveal_a_dropout_but_jitter_and_drift_are_none(clock):
    rate, numbers = 250, np.delete(np.arange(900_000), np.s_[600_000:600_500])
    # Bursts of 12 frames, each stamped on its late arrival.
    delays = np.random.default_rng(0).uniform(0, 0.1, 75_000)
    stamps = (numbers // 12 * 12) / (rate * clock) + delays[numbers // 12]
    dropouts = Dropouts(rate)
    found = {
        start + position: lost
        for start in range(0, len(stamps), 1000)
        for position, lost in dropouts.find(stamps[start : start + 1000]).items()
    }
    assert found == {600_000: pytest.approx(500, abs=0.15 * rate)}
