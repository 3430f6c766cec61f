import io
import itertools
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import spectrad

RATE = 1000
LINES = np.arange(1, 61) * 8.1


@pytest.fixture(scope="module")
def spectrum():
    """Sixty lines in g, of which the twentieth is the highest; white noise in volts; and a dead channel."""
    rng = np.random.default_rng(0)
    amplitudes = np.where(np.arange(60) == 19, 10, rng.uniform(1, 2, 60))
    angles = 2 * np.pi * (np.outer(np.arange(16_384) / RATE, LINES) + rng.random(60))
    samples = rng.standard_normal((16_384, 3)) * [1, 1, 0]
    samples[:, 0] += np.sin(angles) @ amplitudes
    tracker = spectrad.Tracker(RATE, ["_x", "$y^$", "dead"], memory=None, unit=["g", "V", "V"])
    tracker.update(samples)
    return tracker.solve()


def test_it_draws_the_density_with_its_interval_and_marks_every_line(spectrum):
    ax = Figure().subplots()
    assert spectrum.plot(ax) is ax
    _, dots, noise, no_dots = ax.lines
    assert np.sort(dots.get_xdata()) == pytest.approx(LINES, abs=0.05)
    assert (dots.get_ydata() > 100 * 2 / RATE).all() and not len(no_dots.get_xdata())
    assert noise.get_ydata() == pytest.approx(2 / RATE, rel=0.2)
    assert ax.collections[1].get_paths()[0].contains_point((250, np.interp(250, *noise.get_data())))
    assert (ax.get_yscale(), ax.get_xlim()) == ("log", (0, RATE / 2))


def test_a_few_labels_stand_clear_of_each_other_and_names_stay_text(spectrum):
    ax = spectrum.plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.texts[0].get_text() == "162 Hz" and 3 <= len(ax.texts) <= 6
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_x (g)", r"\$y^\$ (V)"]
    assert ax.get_ylabel() == "Density (unit²/Hz)"


def test_new_axes_show_the_unit_and_both_sides_of_complex_samples():
    matplotlib.use("agg")
    noise = np.random.default_rng(0).standard_normal((2000, 2)) @ [1, 1j]
    tone = np.exp(-2j * np.pi * 0.2 * np.arange(2000))
    ax = spectrad.estimate(tone + noise, RATE, unit="m/s^2").plot()
    matplotlib.pyplot.close(ax.figure)
    assert (ax.get_ylabel(), ax.get_xlim(), ax.get_legend()) == ("Density ((m/s²)²/Hz)", (-500, 500), None)
    assert ax.lines[1].get_xdata() == pytest.approx([-200], abs=0.1)


def test_without_matplotlib_it_names_the_extra(spectrum, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        spectrum.plot()
