"""A checkpoint's bytes: "SPECTRAD", a 16-bit format number, the SHA-256 of the rest, and a msgpack map."""

import hashlib
import struct
from typing import Any

import msgpack
import numpy as np

_MAGIC = b"SPECTRAD"
_FORMAT = 1
_HEADER = struct.Struct(">8sH32s")
_ARRAY = 1
_DTYPES = ("<f8", "<c16", "<i8", "|b1")


def encode_checkpoint(state: dict[str, Any]) -> bytes:
    body = msgpack.packb(state, default=_pack_array)
    return _HEADER.pack(_MAGIC, _FORMAT, hashlib.sha256(body).digest()) + body


def decode_checkpoint(content: bytes) -> dict[str, Any]:
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise ValueError("it is damaged: its header is missing")
    _, version, checksum = _HEADER.unpack_from(content)
    if version != _FORMAT:
        raise ValueError(f"it has format {version}, and this version of spectrad reads format {_FORMAT}")
    body = memoryview(content)[_HEADER.size :]
    if hashlib.sha256(body).digest() != checksum:
        raise ValueError("it is damaged: its checksum does not match")
    try:
        state = msgpack.unpackb(body, ext_hook=_unpack_array)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ValueError(f"it is damaged: {error}") from error
    if not isinstance(state, dict):
        raise ValueError("it is damaged: it holds no map")
    return state


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        array = value.astype(value.dtype.newbyteorder("<"), copy=False)
        if array.dtype.str in _DTYPES:
            return msgpack.ExtType(_ARRAY, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))
    raise TypeError(f"a checkpoint cannot hold {value!r}")


def _unpack_array(code: int, content: bytes) -> np.ndarray:
    dtype, shape, data = msgpack.unpackb(content)
    if code != _ARRAY or dtype not in _DTYPES:
        raise ValueError("it holds an unknown type")
    return np.frombuffer(data, dtype).reshape(shape).copy()
