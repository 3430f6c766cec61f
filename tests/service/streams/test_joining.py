"""Joining small messages must change nothing but the speed."""

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectrad.service.streams.joining import Joiner
from spectrad.wire.samples import decode_samples
from tests.service.harness import pack, tone

SIGNAL = tone(50, 40, channels=2).astype(">f4")


def message(start, **changes):
    return pack(SIGNAL[start : start + 2], **{"index": start, "time": 1.0 + start} | changes)


def run_after(payload):
    return Joiner(decode_samples(payload, 8, 8), payload)


@pytest.mark.parametrize("indexed", [True, False])
def test_twins_are_joined(indexed):
    first, *rest = (message(start, index=start if indexed else None) for start in range(0, 40, 2))
    run = run_after(first)
    assert all(map(run.admit, rest))
    joined = run.joined()
    assert (joined.index, joined.time, joined.rate) == (2 if indexed else None, 39.0, 1000.0)
    np.testing.assert_array_equal(joined.data, SIGNAL[2:])


@pytest.mark.parametrize(
    "other",
    [
        message(0),
        message(4),
        message(2, index=None),
        message(2, rate=2000.0),
        message(2, time=np.nan),
        message(2, channels=["a", "b"]),
        pack(SIGNAL[2:4].astype("<f4"), index=2),
        pack(SIGNAL[2:4].reshape(1, 4), index=2),
        msgpack.packb({"data": SIGNAL[2:4].tolist(), "rate": 1000.0, "index": 2}),
        msgpack.packb({"data": {"dtype": ">f4", "shape": [2, 2], "data": b"x"}, "rate": 1000.0, "index": 2}),
        b"\xc1",
    ],
    ids=lambda _: "",
)
def test_any_other_message_takes_the_ordinary_way(other):
    run = run_after(message(0))
    assert not run.admit(other)
    assert run.admit(message(2))


@given(st.integers(0, 255), st.data())
def test_a_damaged_message_joins_only_if_the_decoder_reads_it_the_same(byte, data):
    damaged, run = bytearray(message(2)), run_after(message(0))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = byte
    if run.admit(bytes(damaged)):
        alone, joined = decode_samples(bytes(damaged), 8, 8), run.joined()
        assert (joined.data.tobytes(), joined.index, joined.time) == (
            alone.data.tobytes(),
            alone.index,
            alone.time,
        )


@pytest.mark.slow
def test_small_messages_that_come_again_are_repeats_even_after_being_joined(service, sensor):
    signal = tone(50, 1000)
    sensor.play("joined", signal[:900], block=2)
    sensor.play("joined", signal[700:], block=2, index=700)
    assert service.spectrum("joined", 1000)["frames"] == 1000
    assert service.metric("frames_dropped_total", stream="joined", reason="repeat") == 200
