import numpy as np
import pytest


@pytest.fixture
def pump(tmp_path, monkeypatch):
    """pump.csv in the working directory: 4 s at 1 kHz, with 50 Hz on x and a far weaker 120 Hz on y."""
    time = np.arange(4000) / 1000
    noise = np.random.default_rng(0).normal(size=(4000, 2))
    samples = (np.sin(2 * np.pi * np.outer(time, [50, 120])) + 0.1 * noise) * [100, 0.01]
    monkeypatch.chdir(tmp_path)
    np.savetxt("pump.csv", np.c_[time, samples], delimiter=",", header="time,x,y", comments="")
    return samples
