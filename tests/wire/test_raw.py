from pathlib import Path

import numpy as np
import pytest

from spectrad.wire.errors import Rejected
from spectrad.wire.raw import decode_raw

# From GNU Radio 3.10.5's ZMQ PUB sink: float vectors of 2, with pass_tags and a tag of each PMT type.
TAGGED = Path(__file__).with_name("gnuradio_tagged.bin").read_bytes()
SENT = np.arange(64.0).reshape(32, 2)


@pytest.mark.parametrize("tags", [True, False])
def test_samples_follow_gnu_radios_tags(tags):
    samples = decode_raw(TAGGED, "float32", 2, tags)
    assert (samples.data.tolist(), samples.index) == (SENT.tolist(), 96)


def test_bare_interleaved_items():
    samples = decode_raw(SENT.astype("<f4").tobytes(), "complex64", 1)
    assert (samples.data[:, 0].tolist(), samples.index) == ((SENT @ [1, 1j]).tolist(), None)


def test_samples_that_start_like_a_header_are_samples():
    payload = TAGGED[:3] + b"\x55" * 61
    assert decode_raw(payload, "int16", 2).data.tobytes() == payload


@pytest.mark.parametrize(
    ("payload", "tags"),
    [(b"", False), (bytes(12), False), (bytes(64), True), (TAGGED[:200], True), (TAGGED[:-4], True)],
    ids=["empty", "half a frame", "no header", "cut in a tag", "cut in a frame"],
)
def test_a_frame_that_does_not_divide_is_refused(payload, tags):
    with pytest.raises(Rejected) as refusal:
        decode_raw(payload, "float32", 2, tags)
    assert refusal.value.reason == "framing"


def test_endless_tags_are_refused():
    with pytest.raises(Rejected) as refusal:
        decode_raw(TAGGED[:27] + b"\x07" * 10**6, "float32", 2, True)
    assert refusal.value.reason == "size"


def test_fuzzed_tags_give_the_tail_or_are_refused():
    random = np.random.default_rng(0)
    refused = 0
    for _ in range(2000):
        damaged = bytearray(TAGGED)
        damaged[random.integers(len(TAGGED))] = random.choice([random.integers(14), random.integers(256)])
        try:
            assert damaged.endswith(decode_raw(bytes(damaged), "float32", 2, True).data.tobytes())
        except Rejected:
            refused += 1
    assert 0 < refused < 2000
