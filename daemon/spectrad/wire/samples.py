"""The message that carries samples in: a stream's name, then a msgpack map."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np

from spectrad.wire.arrays import decode_array, encode_array
from spectrad.wire.errors import Rejected, brief
from spectrad.wire.unpacking import check_depth, unpack_map

# From a sample in 30 years to beyond any digitiser; further out, densities can overflow.
_MIN_RATE, _MAX_RATE = 1e-9, 1e15
MAX_INDEX = 2**64 - 1  # the largest integer of msgpack
MAX_CHANNEL_NAME = 256  # characters, also of a unit; every spectrum and metric repeats the names
_KEYS = frozenset(("data", "rate", "index", "time", "channels", "units"))


@dataclass(slots=True)
class Samples:
    data: np.ndarray  # frames x channels, at least one of each; may be read-only and big-endian
    rate: float | None = None
    index: int | None = None
    time: float | None = None
    channels: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None  # one for each channel; "" where it is not known


def encode_samples(
    data: np.ndarray,
    rate: float | None = None,
    index: int | None = None,
    time: float | None = None,
    channels: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
) -> bytes:
    message = {"data": encode_array(data), "rate": rate, "index": index, "time": time}
    labels = {"channels": channels, "units": units}
    return msgpack.packb({key: value for key, value in (message | labels).items() if value is not None})


def decode_name(frame: bytes, max_bytes: int) -> str:
    if not 0 < len(frame) <= max_bytes:
        raise Rejected("name", f"a stream's name must have 1 to {max_bytes} bytes, got {len(frame)}")
    try:
        return frame.decode()
    except UnicodeDecodeError:
        raise Rejected("name", f"a stream's name must be UTF-8, got {brief(frame)}") from None


def decode_samples(payload: bytes, max_channels: int, max_depth: int) -> Samples:
    """Raises `Rejected`, and nothing else, whatever the payload holds.

    `max_depth` counts the message's own map as level 1.
    """
    return check_samples(unpack_map(payload), max_channels, max_depth)


def check_samples(message: dict, max_channels: int, max_depth: int) -> Samples:
    """The samples in a map that is already unpacked.

    Some senders send a message for each frame, so the usual values are checked inline, without a call.
    """
    array = message.get("data")
    # The checks below already bound the depth of a message that has only our keys and our array map.
    if type(array) is not dict or len(array) != 3 or not _KEYS.issuperset(message):
        check_depth(message, max_depth)
        if array is None:
            raise Rejected("data", "the message has no 'data'")

    data = decode_array(array)
    if data.ndim == 1:
        data = data[:, None]
    if data.ndim != 2 or not data.size:
        raise Rejected("data", f"'data' must be frames x channels and not empty, got shape {data.shape}")
    width = data.shape[1]
    if width > max_channels:
        raise Rejected(
            "channels", f"{width} channels are over the limit of {max_channels}; is 'data' frames x channels?"
        )

    rate = message.get("rate")
    if rate is not None and not (type(rate) is float and _MIN_RATE <= rate <= _MAX_RATE):
        rate = check_rate(rate)
    index = message.get("index")
    if index is not None and not (type(index) is int and index >= 0):
        index = check_index(index)
    time = message.get("time")
    if time is not None and not (type(time) is float and math.isfinite(time)):
        time = check_time(time)
    names = message.get("channels")
    if names is not None:
        names = check_channels(names, width)
    units = message.get("units")
    if units is not None:
        try:
            units = check_units(units, width)
        except Rejected:
            # Senders that predate this key may use it in a form of their own, and must keep working.
            check_depth(message, max_depth)
            units = None
    return Samples(data, rate, index, time, names, units)


def check_rate(value: Any) -> float:
    rate = _number(value)
    if not _MIN_RATE <= rate <= _MAX_RATE:
        raise Rejected("rate", f"'rate' must be from {_MIN_RATE:g} to {_MAX_RATE:g} Hz, got {brief(value)}")
    return float(rate)


def check_index(value: Any) -> int:
    index = _number(value)
    # A whole float will do: JavaScript, MATLAB and Lua senders may have no other kind of number.
    if not 0 <= index <= MAX_INDEX or index % 1:
        raise Rejected("index", f"'index' must be a whole number from 0, got {brief(value)}")
    return int(index)


def check_time(value: Any) -> float:
    time = _number(value)
    if not math.isfinite(time):
        raise Rejected("time", f"'time' must be Unix seconds, got {brief(value)}")
    return float(time)


def check_channels(names: Any, width: int) -> tuple[str, ...]:
    if type(names) not in (list, tuple) or len(names) != width:
        raise Rejected("channels", f"'channels' must be a list of {width} names, got {brief(names)}")
    try:
        return _distinct_names(*names)
    except TypeError:
        raise Rejected("channels", f"channel names must be text, got {brief(names)}") from None


def check_units(units: Any, width: int) -> tuple[str, ...]:
    """One unit for each channel. A single string stands for all of them."""
    if isinstance(units, str):
        units = [units] * width
    if type(units) not in (list, tuple) or len(units) != width:
        raise Rejected("channels", f"'units' must be a list of {width} units, got {brief(units)}")
    if not all(isinstance(unit, str) and len(unit) <= MAX_CHANNEL_NAME for unit in units):
        raise Rejected(
            "channels", f"units must be text of at most {MAX_CHANNEL_NAME} characters, got {brief(units)}"
        )
    return tuple(units)


@lru_cache(maxsize=256)
def _distinct_names(*names: str) -> tuple[str, ...]:
    if max(map(str.__len__, names)) > MAX_CHANNEL_NAME:
        raise Rejected("channels", f"a channel's name may have at most {MAX_CHANNEL_NAME} characters")
    if len(set(names)) < len(names):
        raise Rejected("channels", f"channel names must differ, got {brief(names)}")
    return names


def _number(value: Any) -> float:
    """The value as a Python number, or NaN if it is none."""
    if type(value) is dict and value.get(b"nd") is False:  # how msgpack-numpy packs a numpy scalar
        try:
            value = decode_array(value)[()]
        except Rejected:
            return math.nan
    if isinstance(value, np.generic):
        value = value.item()
    return value if type(value) in (int, float) else math.nan
