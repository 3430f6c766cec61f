"""Sends Python values over the private socket between the daemon and one of its solver processes.

Large arrays travel outside the pickle (protocol 5, out-of-band buffers). They are written from their own
memory and read into the memory that they keep, so only the kernel copies them, without the interpreter lock.
"""

import pickle
import socket
import struct
from typing import Any

import numpy as np

_SIZE = struct.Struct("=Q")
# A smaller array costs less to copy into the pickle than to send with a system call of its own.
_OUT_OF_BAND_BYTES = 1 << 16


def send(link: socket.socket, value: object) -> None:
    """Writes the number of parts, each part's size, the pickle, and then the large arrays."""
    large: list[memoryview] = []

    def stays_in_band(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _OUT_OF_BAND_BYTES:
            return True
        large.append(buffer.raw())
        return False

    body = pickle.dumps(value, protocol=5, buffer_callback=stays_in_band)
    sizes = (1 + len(large), len(body), *map(len, large))
    link.sendall(b"".join([*map(_SIZE.pack, sizes), body]))
    for buffer in large:
        link.sendall(buffer)


def receive(link: socket.socket) -> Any:
    """Raises EOFError when the other end has closed."""
    (count,) = _SIZE.unpack(_read(link, _SIZE.size))
    body, *large = (_read(link, size) for (size,) in _SIZE.iter_unpack(_read(link, count * _SIZE.size)))
    return pickle.loads(body, buffers=large)


def _read(link: socket.socket, size: int) -> memoryview:
    buffer = np.empty(size, np.uint8).data  # unlike a bytearray, it is not filled with zeros first
    filled = 0
    while filled < size:
        if not (count := link.recv_into(buffer[filled:], 0, socket.MSG_WAITALL)):
            raise EOFError
        filled += count
    return buffer
