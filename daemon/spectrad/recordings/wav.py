"""WAV files. scipy's reader cannot read 24-bit files in pieces, nor the standard library's floats."""

import os
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spectrad.recordings.table import Chunk, Column, Table, row_ranges

SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"BW64")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CODES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    (_PCM, 8): "i8",
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
_SIZE_IS_ELSEWHERE = 0xFFFFFFFF


@dataclass(frozen=True)
class _Format:
    channels: int
    rate: int
    sample_bytes: int
    order: str
    code: str

    def decode(self, raw: bytes) -> np.ndarray:
        if self.sample_bytes == 3:
            # Placed in the top three bytes of an int32, so that the shift back extends the sign.
            padded = np.zeros((len(raw) // 3, 4), np.uint8)
            top = slice(1, 4) if self.order == "<" else slice(0, 3)
            padded[:, top] = np.frombuffer(raw, np.uint8).reshape(-1, 3)
            return (padded.view(self.order + self.code) >> 8).reshape(-1, self.channels)
        return np.frombuffer(raw, self.order + self.code).reshape(-1, self.channels)


def read_wav(path: Path) -> Table:
    with path.open("rb") as file:
        try:
            form, stated = _read_header(file)
        except struct.error:
            raise ValueError("the WAV file ends before its samples begin") from None
        start = file.tell()
        present = file.seek(0, os.SEEK_END) - start
    frame_bytes = form.channels * form.sample_bytes
    # A recorder that streams, or that was stopped hard, never went back to write the size.
    frames = (stated if 0 < stated <= present else present) // frame_bytes

    def chunks(_: Collection[int]) -> Iterator[Chunk]:
        with path.open("rb") as file:
            file.seek(start)
            for low, high in row_ranges(frames, frame_bytes):
                yield Chunk(
                    form.decode(file.read((high - low) * frame_bytes)), np.arange(low, high), high / frames
                )

    if not frames:
        raise ValueError("the WAV file holds no samples")
    names = ["left", "right"] if form.channels == 2 else [""] * form.channels
    table = Table(
        [Column(name) for name in names], chunks, "signals", float(form.rate) or None, "the WAV header"
    )
    if not 0 < stated <= present:
        table.remarks.append(f"the WAV file is cut short or unfinished; read the {frames} frames that it has")
    return table


def _read_header(file: BinaryIO) -> tuple[_Format, int]:
    """The format and the stated size of the samples. Leaves the file at the first of them."""
    signature, _, kind = struct.unpack("4sI4s", file.read(12))
    if kind != b"WAVE":
        raise ValueError("this RIFF file is not a WAV file")
    order = ">" if signature == b"RIFX" else "<"
    form, long_size = None, _SIZE_IS_ELSEWHERE
    while True:
        name, size = struct.unpack(order + "4sI", file.read(8))
        if name == b"data":
            if form is None:
                raise ValueError("the WAV file has no format before its samples")
            return form, long_size if size == _SIZE_IS_ELSEWHERE else size
        end = file.tell() + size + size % 2
        if name == b"fmt ":
            form = _read_format(file.read(min(size, 40)), order)
        elif name == b"ds64":
            _, long_size = struct.unpack("<QQ", file.read(16))
        file.seek(end)


def _read_format(chunk: bytes, order: str) -> _Format:
    encoding, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from(order + "I", chunk, 24)
    if encoding not in (_PCM, _FLOAT):
        raise ValueError(f"the WAV file is compressed (format {encoding:#x}); save it as PCM or float")
    sample_bytes, spare = divmod(frame_bytes, channels or 1)
    if not channels or spare or bits > 8 * sample_bytes or (encoding, sample_bytes) not in _CODES:
        raise ValueError(
            f"the WAV header is damaged: {channels} channels of {bits} bits in {frame_bytes} bytes"
        )
    return _Format(channels, rate, sample_bytes, order, _CODES[encoding, sample_bytes])
