"""Standard input: rows of text, or raw interleaved samples."""

import errno
import os
import select
import stat
from collections.abc import Iterator, Sequence
from itertools import pairwise
from time import monotonic

import numpy as np

from spectrad.errors import InputError
from spectrad.feeds.numbering import NumberedStream
from spectrad.feeds.outbox import WhenFull
from spectrad.feeds.reports import Reports
from spectrad.recordings.text.stream import RowStream
from spectrad.wire.arrays import DTYPES
from spectrad.wire.samples import MAX_CHANNEL_NAME, Samples

_READ_BYTES = 1 << 16
_SETTLE_SECONDS = 0.6  # the first rows wait this long for more to learn the layout from, and no row longer
# The names that radio programs give to interleaved I and Q.
_IQ_TYPES = {"cu8": "u1", "cs8": "i1", "ci8": "i1", "cs16": "i2", "ci16": "i2", "cf32": "f4"}
_LONGEST_WAV_HEADER = 4096  # bytes; programs that record to a pipe write 44 to 80


def when_full(descriptor: int) -> WhenFull:
    """A file loses nothing by waiting. A pipe may have a sensor behind it, which would."""
    return "wait" if stat.S_ISREG(os.fstat(descriptor).st_mode) else "wait if ahead"


class TextInput:
    def __init__(self, reports: Reports, rate: float, columns: Sequence[str] | None, iq: bool) -> None:
        self._reports, self._rate, self._iq = reports, rate, iq
        self._rows = RowStream(columns)
        self._skipped = 0
        self._format: object = None

    def follow(self, descriptor: int, stream: NumberedStream) -> None:
        settle_at = None
        while (data := _read(descriptor, settle_at)) != b"":
            if data:
                self._send(self._rows.feed(data), stream)
                settle_at = settle_at or monotonic() + _SETTLE_SECONDS
            if settle_at and monotonic() >= settle_at:
                self._send(self._rows.flush(), stream)
                settle_at = None
        self._send(self._rows.finish(), stream)
        if self._format is None:
            raise InputError("standard input held no rows of numbers; raw samples need --dtype")

    def _send(self, block: np.ndarray, stream: NumberedStream) -> None:
        rows = self._rows
        if rows.skipped != self._skipped:
            hint = "" if self._format or len(block) else "; raw samples need --dtype"
            self._reports.count("skipped lines", rows.last_skipped + hint, rows.skipped - self._skipped)
            self._skipped = rows.skipped
        if not len(block):
            return
        names = _short_names(rows.channels)
        units = tuple(unit[:MAX_CHANNEL_NAME] for unit in rows.units) if any(rows.units) else None
        if self._iq:
            if block.shape[1] % 2:
                raise InputError(
                    f"--iq needs columns in pairs, but there are {block.shape[1]}; see --columns"
                )
            block, names, units = _pair_up(block), None, units and units[::2]
        if self._format != (names, block.shape[1]):
            subject = "new formats" if self._format else "first format"
            self._format = (names, block.shape[1])
            channels = list(names) if names else block.shape[1]
            self._reports.tell_seldom(
                subject, f"stream {stream.name!r}: channels {channels} at {self._rate:g} Hz"
            )
        # A row without a single value still took a frame's place, so the frames after it keep their phase.
        missing = np.isnan(block).all(axis=1)
        for start, end in pairwise([0, *np.flatnonzero(np.diff(missing)) + 1, len(block)]):
            if missing[start]:
                stream.lose(int(end - start))
            else:
                stream.send(Samples(block[start:end], self._rate, channels=names, units=units))


class RawInput:
    def __init__(self, reports: Reports, rate: float, dtype: str, channels: int | None, iq: bool) -> None:
        """With `iq`, I and Q each count as one of the `channels`, as they do in a stereo recording."""
        self._reports, self._rate = reports, rate
        self._dtype = _find_dtype(_IQ_TYPES.get(dtype.lower(), dtype))
        self._iq = dtype.lower() in _IQ_TYPES or (iq and self._dtype.kind != "c")
        self._width = channels or 1
        if dtype.lower() in _IQ_TYPES or (self._iq and self._width == 1):
            self._width *= 2
        if self._iq and self._width % 2:
            raise InputError(f"--iq needs channels in pairs, but there are {self._width}")

    def follow(self, descriptor: int, stream: NumberedStream) -> None:
        frame_bytes = self._width * self._dtype.itemsize
        rest, any_frames = b"", False
        for data in _without_wav_header(iter(lambda: _read(descriptor) or b"", b"")):
            data = rest + data
            frames = len(data) // frame_bytes
            rest = data[frames * frame_bytes :]
            if frames:
                block = np.frombuffer(data, self._dtype, frames * self._width).reshape(frames, -1)
                stream.send(Samples(_pair_up(block) if self._iq else block, self._rate))
                any_frames = True
        if not any_frames:
            raise InputError(f"standard input ended before its first frame of {frame_bytes} bytes")
        if rest:
            self._reports.count("stray bytes", "the input ends inside a frame; check --channels", len(rest))


def _read(descriptor: int, deadline: float | None = None) -> bytes | None:
    """Whatever has come: nothing at the end of the input, and None if the deadline comes first."""
    if not select.select([descriptor], [], [], deadline and max(0, deadline - monotonic()))[0]:
        return None
    try:
        return os.read(descriptor, _READ_BYTES)
    except OSError as error:
        if error.errno == errno.EIO and stat.S_ISCHR(os.fstat(descriptor).st_mode):
            return b""  # a serial port was unplugged
        raise


def _without_wav_header(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """arecord and sox write one unless told not to. Read as samples, it would shift the channels."""
    head = b""
    for chunk in chunks:
        head += chunk
        if not b"RIFF".startswith(head[:4]) or not b"WAVE".startswith(head[8:12]):
            break
        start = head.find(b"data", 12, _LONGEST_WAV_HEADER)
        if 0 <= start <= len(head) - 8:
            head = head[start + 8 :]
            break
        if len(head) > _LONGEST_WAV_HEADER:
            break
    yield head
    yield from chunks


def _find_dtype(name: str) -> np.dtype:
    if name in ("i8", "u8"):
        kind = "int" if name == "i8" else "uint"
        raise InputError(f"--dtype {name} could count bits or bytes; write {kind}8 or {kind}64")
    if name not in DTYPES:
        raise InputError(
            f"--dtype must be a type such as int16, float32, '>i4', complex64 or cu8, got {name!r}"
        )
    return DTYPES[name]


def _pair_up(block: np.ndarray) -> np.ndarray:
    """Columns of I and Q as complex channels."""
    values = block.astype(np.result_type(block.dtype, np.float32), order="C")
    if block.dtype.kind == "u":
        values -= np.iinfo(block.dtype).max / 2  # a receiver's zero lies in the middle of the range
    return values.view(np.result_type(values.dtype, np.complex64))


def _short_names(names: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """The daemon would refuse every message for a name that is too long."""
    if names is None or max(map(len, names)) <= MAX_CHANNEL_NAME:
        return names
    return tuple(f"{name[: MAX_CHANNEL_NAME // 2]} [{k}]" for k, name in enumerate(names))
