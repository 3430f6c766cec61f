import pickle
import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spectrad.wire.errors import REASONS, Rejected
from spectrad.wire.samples import decode_name, decode_samples, encode_samples

BLOCK = np.arange(6).reshape(3, 2)
ARRAY = {"dtype": "<f4", "shape": [3, 2], "data": struct.pack("<6f", *range(6))}


def decode(payload):
    return decode_samples(payload, max_channels=8, max_depth=5)


def decode_map(**message):
    return decode(msgpack.packb({"data": ARRAY} | message))


def nested(depth):
    return [nested(depth - 1)] if depth else 1.0


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("dtype", "code"), [("i2", "h"), ("i4", "i"), ("u1", "B"), ("u8", "Q"), ("f2", "e"), ("f8", "d")]
)
def test_either_byte_order_is_read(order, dtype, code):
    array = {"dtype": order + dtype, "shape": [3, 2], "data": struct.pack(f"{order}6{code}", *range(6))}
    assert decode_map(data=array).data.tolist() == BLOCK.tolist()


def test_a_message_survives_the_round_trip_in_c_order():
    block = np.asfortranarray(BLOCK * (1 + 2j))
    samples = decode(encode_samples(block, 250.0, 7, 1.5e9, ["x", "y"]))
    assert samples.data.tolist() == block.tolist()
    assert (samples.rate, samples.index, samples.time, samples.channels) == (250.0, 7, 1.5e9, ("x", "y"))


def test_lists_are_arrays_and_a_flat_one_is_one_channel():
    assert decode_map(data=[[0, 1.0], [2, 3], [4, 5]]).data.tolist() == BLOCK.tolist()
    assert decode_map(data=[1, 2.5]).data.tolist() == [[1], [2.5]]
    assert decode_map(data=ARRAY | {"shape": [6]}).data.shape == (6, 1)
    assert decode_map(data=[[0.5] * 4] * 50_000).data.shape == (50_000, 4)


def test_msgpack_numpy_arrays_and_scalars_are_read():
    array = {b"nd": True, b"type": "<f4", b"kind": b"", b"shape": [3, 2], b"data": ARRAY["data"]}
    index = {b"nd": False, b"type": "<i8", b"data": struct.pack("<q", 12)}
    samples = decode_map(data=array, index=index)
    assert (samples.data.tolist(), samples.index) == (BLOCK.tolist(), 12)


def test_other_languages_spellings_are_read():
    samples = decode_map(rate=100, index=64.0, time=msgpack.Timestamp(5, 500_000_000), channels=None)
    assert (samples.rate, samples.index, samples.time, samples.channels) == (100.0, 64, 5.5, None)
    assert type(samples.index) is int


def test_unknown_keys_are_ignored():
    payload = msgpack.packb({"data": ARRAY, 7: "seven", "meta": {"a": [msgpack.ExtType(3, b"x")]}})
    assert decode(payload).data.shape == (3, 2)


def test_a_pickled_object_array_is_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "loaded"), "w")

    with pytest.raises(Rejected, match="dtype"):
        decode_map(
            data={b"nd": True, b"type": "|O", b"kind": b"O", b"shape": [1], b"data": pickle.dumps(Marker())}
        )
    assert not (tmp_path / "loaded").exists()


BAD_SHAPES = [
    [3, 3],
    [2, 2],
    [-1],
    [-3, -2],
    [2**62, 2**62],
    [2**64 - 1],
    [3.0, 2.0],
    [3, 2, 1],
    [True, 6],
    6,
]
BAD_DTYPES = ["|b1", "O", "|S4", "<U1", "V4", "<M8[s]", "f4,f4", [["a", "<f4"]], None]
BAD_LISTS = [[], [[]], [True], ["1"], [None], [[1], [2, 3]], [[1], 2], [[[1]]]]


@pytest.mark.parametrize(
    ("message", "reason"),
    [({"data": ARRAY | {"shape": shape}}, "data") for shape in BAD_SHAPES]
    + [({"data": ARRAY | {"dtype": dtype}}, "data") for dtype in BAD_DTYPES]
    + [({"data": data}, "data") for data in [*BAD_LISTS, None, 1.0, b"1234", {}, ARRAY | {"data": "x" * 24}]]
    + [({"data": ARRAY | {"shape": [2**40, 0], "data": b""}}, "data")]
    + [({"rate": rate}, "rate") for rate in [0, -1.0, np.nan, np.inf, 1e300, "100", True, [1]]]
    + [({"index": index}, "index") for index in [-1, 0.5, np.nan, np.inf, "0", True]]
    + [({"time": time}, "time") for time in [np.nan, -np.inf, "noon", False]]
    + [
        ({"channels": names}, "channels")
        for names in [["a"], "ab", [1, 2], [[], []], ["a", "a"], ["a", "b" * 999]]
    ]
    + [({"data": [[0] * 9]}, "channels"), ({"data": nested(5)}, "nesting"), ({"extra": nested(5)}, "nesting")]
    + [({"data": ARRAY | {"extra": nested(4)}}, "nesting")],
    ids=lambda value: str(value)[-40:],
)
def test_a_bad_value_is_refused_with_its_reason(message, reason):
    with pytest.raises(Rejected) as refusal:
        decode_map(**message)
    assert refusal.value.reason == reason
    assert len(str(refusal.value)) < 200


def test_nesting_at_the_limit_passes():
    assert decode_map(extra=nested(4)).data.shape == (3, 2)


def list_header(length):
    return b"\xdd" + struct.pack(">I", length)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        pytest.param(lambda: b"\x91" * 5000 + b"\x00", "nesting", id="deep"),
        pytest.param(lambda: list_header(2**32 - 1), "malformed", id="claims 4e9 items"),
        pytest.param(
            lambda: list_header(10**6) * 900 + bytes(10**6), "malformed", id="claims 1e6 at each level"
        ),
        pytest.param(lambda: list_header(4 * 10**6) + b"\x80" * 4 * 10**6, "size", id="millions of maps"),
        pytest.param(lambda: list_header(10**6) + b"\x90" * 10**6, "size", id="a million lists"),
        pytest.param(lambda: msgpack.packb(["x" * 10**5] + [0] * 10**5), "data", id="wide string array"),
    ],
)
def test_a_payload_that_would_expand_is_refused_in_bounded_memory(value, reason):
    payload = b"\x81\xa4data" + value()
    tracemalloc.start()
    try:
        with pytest.raises(Rejected) as refusal:
            decode(payload)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert refusal.value.reason == reason
    assert peak < 40e6


@pytest.mark.parametrize("frame", [b"", b"x" * 17, b"\xff\xfe"])
def test_a_bad_name_is_refused(frame):
    with pytest.raises(Rejected) as refusal:
        decode_name(frame, 16)
    assert refusal.value.reason == "name"
    assert decode_name("Pumpe/ü".encode(), 16) == "Pumpe/ü"


def assert_usable_or_refused(payload):
    try:
        samples = decode(payload)
    except Rejected as refusal:
        assert refusal.reason in REASONS
        return
    frames, width = samples.data.shape
    assert frames >= 1 and 1 <= width <= 8 and samples.data.dtype.kind in "iufc"
    assert samples.rate is None or 0 < samples.rate < np.inf
    assert samples.index is None or (type(samples.index) is int and samples.index >= 0)
    assert samples.time is None or np.isfinite(samples.time)
    assert samples.channels is None or [type(name) for name in samples.channels] == [str] * width


KEYS = st.sampled_from(["dtype", "shape", "data", b"nd", b"type", b"shape", b"data", 0])
VALUES = st.recursive(
    st.sampled_from([None, True, False, "<f4", b"<i2", "x", b"", bytes(4), bytes(24), 0, 1, 2, 3, 6, -1])
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(),
    lambda values: st.lists(values, max_size=3) | st.dictionaries(KEYS, values, max_size=4),
    max_leaves=6,
)


@settings(max_examples=200)
@given(
    st.dictionaries(KEYS, VALUES, max_size=1),
    st.dictionaries(st.sampled_from(["data", "rate", "index", "time", "channels", "x"]), VALUES, max_size=2),
)
def test_fuzzed_values_are_usable_or_refused(array, message):
    assert_usable_or_refused(msgpack.packb({"data": ARRAY | array} | message))


@pytest.mark.parametrize("frames", [2, 300])
def test_fuzzed_bytes_are_usable_or_refused(frames):
    random = np.random.default_rng(frames)
    valid = np.frombuffer(encode_samples(np.ones((frames, 2), "f4"), 10.0, 3, 1.0, ["a", "b"]), "u1")
    for _ in range(5000):
        damaged = valid.copy()
        damaged[random.integers(-60, 40, 2)] = random.integers(0, 256, 2)
        assert_usable_or_refused(
            damaged[: random.choice([len(valid), random.integers(len(valid))])].tobytes()
        )


def test_units_come_one_for_each_channel():
    assert decode_map().units is None
    assert decode(encode_samples(BLOCK, units=["g", ""])).units == ("g", "")
    assert decode_map(units="µV").units == ("µV", "µV")


@pytest.mark.parametrize("units", [["g"], ["g", 1], ["g", "x" * 257], {"x": "g"}, 9.81, b"g"])
def test_units_of_another_form_are_ignored_as_any_unknown_key_is(units):
    samples = decode_map(units=units)
    assert samples.units is None and samples.data.tolist() == BLOCK.tolist()


def test_units_cannot_hide_deep_nesting():
    with pytest.raises(Rejected, match="nested"):
        decode_map(units=nested(8))
