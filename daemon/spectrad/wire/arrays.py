"""Numeric arrays as msgpack values. Types come from an allow-list, so nothing is ever unpickled."""

from itertools import chain
from typing import Any

import numpy as np

from spectrad.errors import InputError
from spectrad.wire.errors import Rejected, brief

_CODES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
DTYPES: dict[str, np.dtype] = {
    # Without a mark, the order is little-endian on every machine.
    **{mark + code: np.dtype("<" + code) for code in _CODES for mark in ("", "<", "=", "|")},
    **{np.dtype(code).name: np.dtype("<" + code) for code in _CODES},
    **{">" + code: np.dtype(">" + code) for code in _CODES},
}


def encode_array(array: np.ndarray) -> dict[str, Any]:
    if not isinstance(array, np.ndarray) or array.dtype.str not in DTYPES:
        kind = getattr(array, "dtype", type(array).__name__)
        raise InputError(f"expected an array of integers, floats or complex numbers, got {kind}")
    return {"dtype": array.dtype.str, "shape": list(array.shape), "data": array.tobytes()}


def decode_array(value: Any) -> np.ndarray:
    """Read our own map, msgpack-numpy's map, or lists of numbers. The result may be read-only."""
    if type(value) is dict:
        if b"nd" not in value:
            return _from_buffer(value.get("dtype"), value.get("shape"), value.get("data"))
        name = value.get(b"type")
        if type(name) is bytes:
            name = name.decode("latin-1")
        return _from_buffer(name, value.get(b"shape") if value[b"nd"] else [], value.get(b"data"))
    if type(value) is list:
        return _from_lists(value)
    raise Rejected("data", f"expected an array, got {brief(value)}")


def find_dtype(name: Any) -> np.dtype:
    try:
        return DTYPES[name]
    except (KeyError, TypeError):
        raise Rejected(
            "data", f"dtype must be an integer, float or complex type such as '<f4', got {brief(name)}"
        ) from None


def _from_buffer(name: Any, shape: Any, buffer: Any) -> np.ndarray:
    dtype = find_dtype(name)
    if type(buffer) is not bytes:
        raise Rejected("data", f"an array's data must be msgpack binary, got {brief(buffer)}")
    if type(shape) is not list:
        raise Rejected("data", f"an array's shape must be a list, got {brief(shape)}")
    try:
        # numpy refuses lengths that are not integers or that overrun the buffer, but takes -1 as "the rest".
        array = np.ndarray(shape, dtype, buffer)
        if array.nbytes == len(buffer) and -1 not in shape:
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise Rejected("data", f"shape {brief(shape)} of {name} does not fit {len(buffer)} bytes")


def _from_lists(rows: list) -> np.ndarray:
    # Types are checked first: numpy would turn True into 1, and one long string into a huge array.
    kinds = set(map(type, rows))
    if kinds == {list}:
        if len(set(map(len, rows))) > 1:
            raise Rejected("data", "the rows of a nested list differ in length")
        kinds = set(map(type, chain.from_iterable(rows)))
    if not kinds <= {int, float}:
        raise Rejected("data", "expected a list of numbers, or a list of lists of numbers")
    return np.array(rows, dtype=np.float64)
