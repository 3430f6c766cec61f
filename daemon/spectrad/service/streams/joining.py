"""Joins a stream's small messages into one block, so that each costs little more than its unpacking.

A message may join only if it equals one that has just passed every check, but for its samples' bytes, its
time, and an index that carries on. Any other message is decoded and checked on its own.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spectrad.wire.errors import Rejected
from spectrad.wire.samples import Samples
from spectrad.wire.unpacking import unpack_map

SMALL_BYTES = 1024


class Joiner:
    __slots__ = ("_first", "_frames", "_index", "_pattern", "_payload", "_size", "_time", "pieces")

    def __init__(self, first: Samples, payload: bytes) -> None:
        """`first` is the decoded `payload`, and is not itself part of the joined block."""
        self.pieces: list[bytes] = []
        self._first = first
        self._payload = payload
        self._pattern: dict[Any, Any] | None = None
        self._frames, self._size = len(first.data), first.data.nbytes
        self._index = None if first.index is None else first.index + self._frames
        self._time: float | None = None

    def admit(self, payload: bytes) -> bool:
        try:
            if self._pattern is None:
                self._pattern = _dissect(self._payload)[0]
            pattern, piece, index, time = _dissect(payload)
        except (Rejected, AttributeError, KeyError, TypeError):
            return False
        if not (
            index == self._index
            and type(piece) is bytes
            and len(piece) == self._size
            and (time is None or (type(time) is float and math.isfinite(time)))
            and pattern == self._pattern
        ):
            return False
        self.pieces.append(piece)
        self._time = time
        if self._index is not None:
            self._index += self._frames
        return True

    def joined(self) -> Samples:
        first = self._first
        data = np.frombuffer(b"".join(self.pieces), first.data.dtype).reshape(-1, first.data.shape[1])
        index = None if self._index is None else self._index - len(data)
        return replace(first, data=data, index=index, time=self._time)


def _dissect(payload: bytes) -> tuple[dict[Any, Any], Any, Any, Any]:
    message = unpack_map(payload)
    return message, message["data"].pop("data"), message.pop("index", None), message.pop("time", None)
