"""Bare interleaved samples, as GNU Radio's ZMQ PUB sink sends them.

With `pass_tags`, the samples follow a header and the stream tags. A tag is a sample offset and three
serialised PMTs, which carry no overall length, so they must be walked to find where the samples start.
"""

import struct

import numpy as np

from spectrad.wire.arrays import find_dtype
from spectrad.wire.errors import Rejected
from spectrad.wire.samples import Samples

_HEADER = struct.Struct("<3sQQ")  # signature, offset of the first item, number of tags
_SIGNATURE = struct.pack("<HB", 0x5FF0, 1)
_TAG_OFFSET_BYTES = 8
_MAX_TAG_PARTS = 100_000  # bounds the time that one message can take

_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS = (0x07, 0x09)  # a pair, and a dictionary's link
_SEQUENCES = (0x08, 0x0C)  # a vector, and a tuple
# true, false, int32, double, complex, nil, uint64, int64
_SCALAR_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
# u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32, c64
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def decode_raw(payload: bytes, dtype: str | np.dtype, channels: int, tags: bool = False) -> Samples:
    """Read the last ZeroMQ frame of a message; a frame before it is only the sink's key.

    `tags` insists on the tag header. Without it a header is still recognised, since a signature, tags
    that parse and whole frames after them do not come about by chance.
    """
    item = dtype if isinstance(dtype, np.dtype) else find_dtype(dtype)
    if tags or payload.startswith(_SIGNATURE):
        try:
            index, start = _read_header(payload)
            return Samples(_frames(payload, start, item, channels), index=index)
        except Rejected:
            if tags:
                raise
    return Samples(_frames(payload, 0, item, channels))


def _frames(payload: bytes, start: int, item: np.dtype, channels: int) -> np.ndarray:
    size = len(payload) - start
    if size <= 0 or size % (item.itemsize * channels):
        raise Rejected("framing", f"{max(size, 0)} bytes are not whole frames of {channels} x {item.name}")
    return np.frombuffer(payload, item, offset=start).reshape(-1, channels)


def _read_header(payload: bytes) -> tuple[int, int]:
    """The index of the first frame, and the position of its first byte."""
    if len(payload) < _HEADER.size or not payload.startswith(_SIGNATURE):
        raise Rejected("framing", "the message has no GNU Radio tag header; is pass_tags on in the sink?")
    _, index, count = _HEADER.unpack_from(payload)
    position, pending = _HEADER.size, 0
    try:
        for _ in range(_MAX_TAG_PARTS):
            if not pending:
                if not count:
                    return index, position
                count -= 1
                position += _TAG_OFFSET_BYTES
                pending = 3  # key, value, source
            position, children = _skip_part(payload, position)
            pending += children - 1
    except (LookupError, struct.error):
        raise Rejected("framing", "a GNU Radio tag is cut short or of an unknown type") from None
    raise Rejected("size", f"the GNU Radio tags have more than {_MAX_TAG_PARTS} parts")


def _skip_part(payload: bytes, position: int) -> tuple[int, int]:
    """Step over one PMT but not its children: the next position, and how many children follow."""
    kind = payload[position]
    position += 1
    if kind in _PAIRS:
        return position, 2
    if kind in _SEQUENCES:
        return position + 4, struct.unpack_from(">I", payload, position)[0]
    if kind == _SYMBOL:
        return position + 2 + struct.unpack_from(">H", payload, position)[0], 0
    if kind == _UNIFORM_VECTOR:
        element, length, padding = struct.unpack_from(">BIB", payload, position)
        return position + 6 + padding + length * _ELEMENT_BYTES[element & 0x7F], 0
    return position + _SCALAR_BYTES[kind], 0
