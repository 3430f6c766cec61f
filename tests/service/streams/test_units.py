"""Units, scales and each band's coherence, as a subscriber sees them. A unit sine has a power of 0.5."""

import numpy as np
import pytest

from tests.service.harness import noted, tone

COUNTS = np.round(1000 * tone(50, 4000, channels=3)).astype("i2")


def powers(message):
    return message["bands"][0]["power"]


def test_counts_are_scaled_and_a_configured_unit_wins(service, sensor):
    sensor.play("scaled-counts", COUNTS, block=1000, units=["counts", "counts", "V"])
    message = service.spectrum("scaled-counts", 4000)
    assert message["units"] == ["g", "", "V"]
    assert powers(message) == pytest.approx([0.5, 0.5e6 * 200**2, 0.5e6], rel=0.05)
    at_50_hz = message["csd"][message["psd"][:, 0].argmax()]
    assert at_50_hz[0, 1].real < 0 < at_50_hz[0, 2].real
    assert service.metric("rms", stream="scaled-counts", channel="0") == pytest.approx(0.51**0.5, rel=0.05)


def test_a_scale_for_other_channels_is_left_out_with_its_unit(service, sensor):
    sensor.play("scaled-narrow", COUNTS[:, :2], block=1000)
    message = service.spectrum("scaled-narrow", 4000)
    assert message["units"] == ["", ""] and noted(message, "unit and scale are ignored")
    assert powers(message) == pytest.approx([0.5e6] * 2, rel=0.05)


def test_a_sender_may_state_its_unit_late_and_once_but_another_unit_is_another_signal(service, sensor):
    for number, (units, shown, restarts) in enumerate(
        [(None, "", 0), ("g", "g", 0), (None, "g", 0), ("m/s²", "m/s²", 1)]
    ):
        sensor.send("stated", tone(50, 1000), index=1000 * number, units=units)
        assert service.spectrum("stated", 1000 * number + 1000)["units"] == [shown]
        assert service.metric("stream_restarts_total", stream="stated", reason="format") == restarts


def test_each_band_has_the_coherence_of_each_pair(service, sensor):
    shared, own = np.random.default_rng(1).standard_normal((2, 20_000, 2))
    # Half of the second channel's power is the first channel's, and none of the third's is.
    signal = np.column_stack([shared[:, 0], shared[:, 0] + own[:, 0], own[:, 1]])
    sensor.play("banded-coherent", signal, block=5000)
    message = service.spectrum("banded-coherent", 20_000)
    assert message["pairs"] == [[0, 1], [0, 2]]
    assert [band["coherence"] for band in message["bands"]] == [pytest.approx([0.5, 0], abs=0.1)] * 2
    in_metrics = service.metric("band_coherence_ratio", stream="banded-coherent", band="low", second="1")
    assert in_metrics == message["bands"][0]["coherence"][0]


def test_a_pair_in_two_groups_has_no_coherence(service, sensor):
    sensor.play("scaled-apart", COUNTS, block=1000)
    [band] = service.spectrum("scaled-apart", 4000)["bands"]
    assert band["coherence"] == [pytest.approx(1, abs=0.02), None]
