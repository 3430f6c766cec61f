"""Dirty signals, as a subscriber, Prometheus and the log see them. The truth is a sine over white noise."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.service.harness import floor_db, noted, strongest, tone

FLOOR_DB = 10 * np.log10(0.1**2 / 500)


@pytest.fixture
def spectrum_of(service, sensor):
    def play(name, signal, index=0):
        sensor.play(name, signal, block=1000, index=index)
        return service.spectrum(name, index + len(signal))

    return play


def assert_healthy(message, channel=0, unit=1.0):
    peak = next(peak for peak in message["peaks"] if peak["channel"] == channel)
    assert message["status"] == "ok"
    assert np.isfinite(message["csd"]).all()
    assert peak["freq"] == pytest.approx(50, abs=0.2)
    assert peak["power"] / unit**2 == pytest.approx(0.5, rel=0.1)
    assert floor_db(message, channel) - 20 * np.log10(unit) == pytest.approx(FLOOR_DB, abs=1.5)


def warnings(service, name):
    return [line for line in service.log().splitlines() if f"'{name}'" in line and "WARNING" in line]


@pytest.mark.parametrize("length", [1, 1500], ids=["one-frame", "long-run"])
@pytest.mark.parametrize(
    ("reason", "value"),
    [("non_finite", np.nan), ("non_finite", -np.inf), ("glitch", 1e300), ("glitch", 1e9)],
    ids=str,
)
def test_a_wild_stretch_is_a_gap_and_shows_in_notes_metric_and_log(
    service, spectrum_of, reason, value, length
):
    name, signal = f"repair-{value}-{length}", tone(50, 6000)
    signal[3000 : 3000 + length] = signal[5900] = value
    message = spectrum_of(name, signal)
    assert_healthy(message)
    assert [f"{length + 1:,} frames" in note for note in message["notes"]] == [True]
    assert service.metric("frames_dropped_total", stream=name, reason=reason) == length + 1
    assert len(warnings(service, name)) == 1


def test_a_lasting_change_of_level_is_followed_and_shows_in_notes_metric_and_log(service, spectrum_of):
    signal = tone(50, 10_000)
    signal[4000:] *= 1e6
    message = spectrum_of("quick-level", signal)
    assert_healthy(message, unit=1e6)
    assert sum("level changed" in note for note in message["notes"]) == 1
    assert service.metric("stream_restarts_total", stream="quick-level", reason="level") == 1
    assert sum("level changed" in line for line in warnings(service, "quick-level")) == 1


def test_real_impacts_are_kept(service, spectrum_of):
    blows = 100.0 * (np.arange(10_000) % 900 == 450)
    signal = lfilter([1], [1, -1.6, 0.9], blows)[:, None] + tone(0, 10_000)
    message = spectrum_of("impacts", signal)
    assert np.trapezoid(message["psd"][:, 0], message["freq"]) == pytest.approx(signal.var(), rel=0.1)
    assert service.metric("frames_dropped_total", stream="impacts") == 0


@pytest.mark.parametrize(
    "trend", [np.full(5000, 1e6), np.linspace(0, 100, 5000)], ids=["offset-of-1e6", "drift"]
)
def test_an_offset_or_a_drift_spoils_nothing(spectrum_of, trend):
    assert_healthy(spectrum_of(f"trend-{trend[0]}", tone(50, 5000) + trend[:, None]))


def test_units_from_1e_minus_20_to_1e20_may_share_a_stream(spectrum_of):
    message = spectrum_of("units", tone(50, 5000, channels=2) * [1e-20, 1e20])
    assert_healthy(message, 0, unit=1e-20)
    assert_healthy(message, 1, unit=1e20)


@pytest.mark.parametrize(
    ("dtype", "unit", "offset"),
    [("<i2", 2e4, 0), (">i2", 2e4, 0), ("<i4", 1e9, 0), (">i4", 1e9, 0), ("u1", 80, 128), (">f4", 1, 0)],
)
def test_integers_at_full_scale_in_either_byte_order(spectrum_of, dtype, unit, offset):
    signal = (unit * tone(50, 4000) + offset).astype(dtype)
    assert_healthy(spectrum_of(f"dtype{dtype}", signal), unit=unit)


@pytest.mark.parametrize(
    ("name", "mix", "note"),
    [
        ("constant", [0, 0, 7], "constant"),
        ("always-nan", [0, 0, np.nan], "too few usable frames"),
        ("copy", [1, 0, 0], "a copy or a sum"),
        ("sum", [1, -2, 0], "a copy or a sum"),
    ],
)
def test_a_useless_channel_is_reported_and_spares_the_others(service, spectrum_of, name, mix, note):
    healthy = tone(50, 4000, channels=2)
    message = spectrum_of(name, np.c_[healthy, healthy @ mix[:2] + mix[2]])
    assert_healthy(message, 0)
    assert_healthy(message, 1)
    assert noted(message, note)
    assert service.metric("stream_notes", stream=name) == len(message["notes"])
    service.await_log(f"'{name}': .*{note}")


def test_a_silent_stream_has_a_spectrum_of_zeros(service, spectrum_of):
    message = spectrum_of("zeros", np.zeros((2000, 2)))
    assert not message["csd"].any() and not message["peaks"]
    assert noted(message, "constant")
    assert service.metric("rms", stream="zeros") == 0


def test_a_noiseless_sine(spectrum_of):
    message = spectrum_of("pure", tone(50, 4000, noise=0))
    assert strongest(message) == pytest.approx(50, abs=0.01)
    assert np.trapezoid(message["psd"][:, 0], message["freq"]) == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("dead", [0.0, np.nan], ids=["flat", "nan"])
def test_a_channel_that_comes_back_to_life_is_picked_up(spectrum_of, dead):
    name, signal = f"quick-revived-{dead}", tone(50, 12_000, channels=2)
    signal[:4000, 1] = dead
    assert not spectrum_of(name, signal[:4000])["psd"][:, 1].any()
    message = spectrum_of(name, signal[4000:], index=4000)
    assert_healthy(message, 0)
    assert_healthy(message, 1)
    assert not noted(message, "left at 0")


def test_a_wide_stream_says_which_channels_were_solved_together(spectrum_of):
    message = spectrum_of("wide", tone(50, 3000, channels=32).astype("f4"))
    assert sorted(channel for group in message["groups"] for channel in group) == list(range(32))
    assert not message["csd"][:, message["groups"][0][0], message["groups"][1][0]].any()
    assert noted(message, "no cross-spectrum")
    assert_healthy(message, 31)
