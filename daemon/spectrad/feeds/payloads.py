"""An MQTT payload as samples: JSON, rows of text, or the daemon's own msgpack message."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrad.recordings.text.stream import read_row
from spectrad.wire.errors import Rejected, brief
from spectrad.wire.samples import Samples, check_channels, check_index, check_rate, check_samples
from spectrad.wire.unpacking import unpack_map

_MAX_BYTES = 8 << 20  # JSON takes up to 30 times its size in memory
_MAX_CHANNELS = 4096  # far over any daemon's limit, which is the one that counts
_MAX_DEPTH = 8  # as the daemon's default
_MSGPACK_MAPS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))  # first bytes; no row of numbers starts so
_RATE_KEYS = ("rate", "fs", "sample_rate", "samplerate")
# Numbers that come with the samples but are no signal. As channels, they would only show a ramp's spectrum.
_NOT_CHANNELS = frozenset(
    (*_RATE_KEYS, "index", "time", "timestamp", "ts", "t", "millis", "seq", "sequence", "id")
)
_NUMBERS = (int, float, type(None))  # null is how JSON writes a missing value


def read_payload(payload: bytes, channels: int | None = None) -> Samples:
    """Raises `Rejected`, whatever the payload holds. `channels` says how a flat list is interleaved."""
    if len(payload) > _MAX_BYTES:
        raise Rejected("size", f"{len(payload)} bytes are over the limit of {_MAX_BYTES}")
    if payload and payload[0] in _MSGPACK_MAPS:
        return check_samples(unpack_map(payload), _MAX_CHANNELS, _MAX_DEPTH)
    try:
        # Firmware often sends a C string with its terminator.
        text = payload.decode("utf-8").strip("\ufeff\x00 \t\r\n")
        value: Any = json.loads(text) if text.startswith(("[", "{")) else _text_rows(text)
        if type(value) is list and not (value and all(type(row) is dict for row in value)):
            return Samples(_frames(value, channels))
        samples = _from_object(value if type(value) is dict else _as_columns(value), channels)
        # JSON can spell a lone surrogate, which no message can carry.
        "".join((*(samples.channels or ()), *(samples.units or ()))).encode()
        return samples
    except Rejected:
        raise
    except (ValueError, OverflowError, RecursionError):
        raise Rejected("malformed", f"{brief(payload)} is not JSON, a row of numbers or msgpack") from None


def _text_rows(text: str) -> list[list[float]]:
    return [read_row(line) for line in text.split("\n") if line.strip()]


def _frames(rows: list, channels: int | None) -> np.ndarray:
    nested = bool(rows) and type(rows[0]) is list
    # Types are checked first, because numpy would take true for 1 and "12" for 12.
    for row in rows if nested else [rows]:
        if type(row) is not list or not row or not all(type(value) in _NUMBERS for value in row):
            raise Rejected("data", f"expected a list of numbers, got {brief(row)}")
    if nested and (len(set(map(len, rows))) > 1 or len(rows[0]) > _MAX_CHANNELS):
        raise Rejected("data", f"the rows differ in length, or have over {_MAX_CHANNELS} values")
    data = np.array(rows, dtype=np.float64)
    if channels and data.size % channels:
        raise Rejected("data", f"{data.size} values are not whole frames of {channels} channels")
    return data if nested and (len(data) > 1 or not channels) else data.reshape(-1, channels or 1)


def _from_object(message: dict, channels: int | None) -> Samples:
    rate = next((message[key] for key in _RATE_KEYS if key in message), None)
    if type(message.get("data")) is list:
        names = message.get("channels")
        data = _frames(message["data"], len(names) if type(names) is list else channels)
        array = {"dtype": data.dtype.str, "shape": list(data.shape), "data": data.tobytes()}
        # A sensor's own `time` comes in every form and unit, so it is not passed on.
        return check_samples(message | {"data": array, "rate": rate, "time": None}, _MAX_CHANNELS, _MAX_DEPTH)
    fields = dict(_numeric_fields(message, ""))
    # Beside lists of samples, a single number is a remark such as the battery's voltage.
    columns = {name: value for name, value in fields.items() if type(value) is list}
    if columns and len(set(map(len, columns.values()))) > 1:
        raise Rejected("data", f"the lists of {brief(list(columns))} differ in length")
    if not 0 < len(columns or fields) <= _MAX_CHANNELS:
        raise Rejected("data", f"{brief(message)} holds no channels of numbers, or too many")
    rows = list(map(list, zip(*columns.values(), strict=True))) if columns else [list(fields.values())]
    index = message.get("index")
    return Samples(
        _frames(rows, None),
        None if rate is None else check_rate(rate),
        None if index is None else check_index(index),
        channels=check_channels(list(columns or fields), len(rows[0])),
    )


def _as_columns(rows: list[dict]) -> dict:
    """A list of objects, one for each frame, as one object of lists."""
    frames = [dict(_numeric_fields(row, "")) for row in rows]
    if any(frame.keys() != frames[0].keys() for frame in frames):
        raise Rejected("data", "the objects in a list must all have the same channels")
    return {name: [frame[name] for frame in frames] for name in frames[0]}


def _numeric_fields(message: dict, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in message.items():
        if type(value) is dict:
            yield from _numeric_fields(value, f"{prefix}{key}.")
        elif key.lower() not in _NOT_CHANNELS:
            sample = value[0] if type(value) is list and value else value
            if type(sample) in _NUMBERS:
                yield prefix + key, value
