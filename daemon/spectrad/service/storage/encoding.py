"""A checkpoint's bytes: "SPECTRAD", a 16-bit format number, the SHA-256 of the rest, and a msgpack map.

An array is msgpack's extension type 1, whose content is the msgpack list [dtype, shape, bytes].
"""

import hashlib
import struct
from collections.abc import Iterator

import msgpack
import numpy as np

from spectrad.service.storage.migrations import State, migrate, present_format

_MAGIC = b"SPECTRAD"
_HEADER = struct.Struct(">8sH32s")
_ARRAY = 1
_DTYPES = ("<f8", "<c16", "<f4", "<c8", "<i8", "|b1")
# msgpack's headers for an extension (marker, length, type) and for bytes (marker, length).
_EXT_32, _BIN_32 = struct.Struct(">cIb"), struct.Struct(">cI")

Piece = bytes | memoryview


def checkpoint_pieces(state: State) -> list[Piece]:
    """The file's content, in pieces that share the arrays' memory.

    `msgpack.packb` would copy each array three times under the interpreter lock, and so hold up ingest.
    Hashing and writing these pieces releases the lock.
    """
    pieces = list(_pack(state, msgpack.Packer()))
    checksum = hashlib.sha256()
    for piece in pieces:
        checksum.update(piece)
    return [_HEADER.pack(_MAGIC, present_format(), checksum.digest()), *pieces]


def encode_checkpoint(state: State) -> bytes:
    return b"".join(checkpoint_pieces(state))


def decode_checkpoint(content: bytes) -> State:
    """The state, migrated to the present format. Raises ValueError if the file cannot be read."""
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise ValueError("it is damaged: its header is missing")
    _, saved_format, checksum = _HEADER.unpack_from(content)
    if not 1 <= saved_format <= present_format():
        raise ValueError(
            f"it has format {saved_format}, and this version of spectrad reads up to {present_format()}"
        )
    body = memoryview(content)[_HEADER.size :]
    if hashlib.sha256(body).digest() != checksum:
        raise ValueError("it is damaged: its checksum does not match")
    try:
        state = msgpack.unpackb(body, ext_hook=_unpack_array)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ValueError(f"it is damaged: {error}") from error
    if not isinstance(state, dict):
        raise ValueError("it is damaged: it holds no map")
    return migrate(state, saved_format)


def array_bytes(value: object) -> int:
    """The size of all the arrays in a state."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def _pack(value: object, packer: msgpack.Packer) -> Iterator[Piece]:
    if isinstance(value, dict):
        yield packer.pack_map_header(len(value))
        for key, item in value.items():
            if not isinstance(key, str):
                raise TypeError(f"a checkpoint's keys must be text, not {key!r}")
            yield packer.pack(key)
            yield from _pack(item, packer)
    elif isinstance(value, list | tuple):
        yield packer.pack_array_header(len(value))
        for item in value:
            yield from _pack(item, packer)
    elif isinstance(value, np.ndarray):
        yield from _pack_array(value, packer)
    else:
        yield packer.pack(value.item() if isinstance(value, np.generic) else value)


def _pack_array(value: np.ndarray, packer: msgpack.Packer) -> Iterator[Piece]:
    array = value.astype(value.dtype.newbyteorder("<"), order="C", copy=False)
    if array.dtype.str not in _DTYPES:
        raise TypeError(f"a checkpoint cannot hold an array of {array.dtype}")
    head = packer.pack_array_header(3) + packer.pack(array.dtype.str) + packer.pack(array.shape)
    head += _BIN_32.pack(b"\xc6", array.nbytes)
    yield _EXT_32.pack(b"\xc9", len(head) + array.nbytes, _ARRAY) + head
    yield array.reshape(-1).view(np.uint8).data


def _unpack_array(code: int, content: bytes) -> np.ndarray:
    dtype, shape, data = msgpack.unpackb(content)
    if code != _ARRAY or dtype not in _DTYPES:
        raise ValueError("it holds an unknown type")
    return np.frombuffer(data, dtype).reshape(shape).copy()
