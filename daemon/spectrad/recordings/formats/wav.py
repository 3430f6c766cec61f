"""WAV files. scipy's reader cannot read 24-bit files in pieces, nor the standard library's floats."""

import os
import re
import struct
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spectrad.errors import InputError
from spectrad.recordings.table import Chunk, Column, SampleTable, row_ranges

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_CODES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "i2",
    (_PCM, 3): "i4",
    (_PCM, 4): "i4",
    **{(_PCM, size): "i8" for size in (5, 6, 7, 8)},
    (_FLOAT, 4): "f4",
    (_FLOAT, 8): "f8",
}
_SIZE_IS_ELSEWHERE = 0xFFFFFFFF
_WRAP = 1 << 32  # a size field counts modulo this
_TAGS = (b"LIST", b"id3 ", b"ID3", b"TAG", b"APET")  # what taggers append, often with a wrong size or none
_MOST_CHUNKS = 100  # after the samples; real files have a handful


@dataclass(frozen=True)
class _WavEncoding:
    channels: int
    rate: int
    sample_bytes: int
    order: str
    code: str

    def decode(self, raw: bytes) -> np.ndarray:
        dtype = np.dtype(self.order + self.code)
        spare = dtype.itemsize - self.sample_bytes
        if not spare:
            return np.frombuffer(raw, dtype).reshape(-1, self.channels)
        # Each sample goes in the top bytes of a wider integer, so that the shift back extends the sign.
        padded = np.zeros((len(raw) // self.sample_bytes, dtype.itemsize), np.uint8)
        top = slice(spare, None) if self.order == "<" else slice(0, -spare)
        padded[:, top] = np.frombuffer(raw, np.uint8).reshape(-1, self.sample_bytes)
        return (padded.view(dtype) >> 8 * spare).reshape(-1, self.channels)


def read(path: Path) -> SampleTable:
    with path.open("rb") as file:
        try:
            form, stated = _read_header(file)
        except struct.error:
            raise InputError("the WAV file ends before its samples begin") from None
        start = file.tell()
        present = file.seek(0, os.SEEK_END) - start
        # A recorder that streams, or that was stopped hard, never went back to write the true size.
        # So a size counts only if the end of the file or other chunks follow it.
        sizes = range(stated, present + 1, _WRAP)
        size = next((size for size in sizes if _only_chunks_follow(file, start + size, form.order)), None)
    frame_bytes = form.channels * form.sample_bytes
    frames = (present if size is None else size) // frame_bytes

    def chunks(_: Collection[int]) -> Iterator[Chunk]:
        with path.open("rb") as file:
            file.seek(start)
            for low, high in row_ranges(frames, frame_bytes):
                yield Chunk(
                    form.decode(file.read((high - low) * frame_bytes)), np.arange(low, high), high / frames
                )

    if not frames:
        raise InputError("the WAV file holds no samples")
    table = SampleTable(
        audio_columns(form.channels), chunks, "signals", float(form.rate) or None, "the WAV header"
    )
    if frames != stated // frame_bytes:
        cause = "is cut short or unfinished" if size is None else "is too long for its header to count"
        table.remarks.append(f"the WAV file {cause}; read the {frames} frames that it has")
    return table


def audio_columns(count: int) -> list[Column]:
    return [Column(name) for name in (["left", "right"] if count == 2 else [""] * count)]


def _only_chunks_follow(file: BinaryIO, position: int, order: str) -> bool:
    end = file.seek(0, os.SEEK_END)
    for _ in range(_MOST_CHUNKS):
        file.seek(position)
        head = file.read(9)
        if position % 2 and head.startswith(b"\0"):  # not every writer pads to an even length
            position, head = position + 1, head[1:]
        if position >= end or head.startswith(_TAGS):
            return position <= end
        if len(head) < 8:
            return not any(head)
        if not re.fullmatch(rb"[\w ]{4}", head[:4]):
            return False
        position += 8 + struct.unpack_from(order + "I", head, 4)[0]
    return False


def _read_header(file: BinaryIO) -> tuple[_WavEncoding, int]:
    """The format and the stated size of the samples. Leaves the file at the first of them."""
    signature, _, kind = struct.unpack("4sI4s", file.read(12).ljust(12))
    if kind != b"WAVE":
        raise InputError("the file does not start as a WAV file does")
    order = ">" if signature == b"RIFX" else "<"
    form, long_size = None, _SIZE_IS_ELSEWHERE
    while True:
        name, size = struct.unpack(order + "4sI", file.read(8))
        if name == b"data":
            if form is None:
                raise InputError("the WAV file has no format before its samples")
            return form, long_size if size == _SIZE_IS_ELSEWHERE else size
        end = file.tell() + size + size % 2
        if name == b"fmt ":
            form = _read_format(file.read(min(size, 40)), order)
        elif name == b"ds64":
            _, long_size = struct.unpack("<QQ", file.read(16))
        file.seek(end)


def _read_format(chunk: bytes, order: str) -> _WavEncoding:
    encoding, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from(order + "I", chunk, 24)
    if encoding not in (_PCM, _FLOAT):
        raise InputError(f"the WAV file is compressed (format {encoding:#x}); save it as PCM or float")
    sample_bytes, spare = divmod(frame_bytes, channels or 1)
    if not channels or spare or not sample_bytes or bits > 8 * sample_bytes:
        raise InputError(
            f"the WAV header is damaged: {channels} channels of {bits} bits in {frame_bytes} bytes"
        )
    if (encoding, sample_bytes) not in _CODES:
        kind = "integer" if encoding == _PCM else "float"
        raise InputError(f"WAV files of {8 * sample_bytes}-bit {kind}s are not supported")
    return _WavEncoding(channels, rate, sample_bytes, order, _CODES[encoding, sample_bytes])
