"""miniSEED files, versions 2 and 3. Records may come in any order, and may overlap or leave gaps."""

from array import array as packed_array
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pymseed import DataEncoding, MiniSEEDError, MS3Record

from spectrad.errors import InputError
from spectrad.recordings.catalogue import Catalogue, StoredArray
from spectrad.recordings.table import Chunk, Column, row_ranges

_RECORD = np.dtype([("time", "i8"), ("frames", "i8"), ("offset", "i8"), ("size", "i8")])  # time in ns
_END_OF_FILE = 1  # libmseed's status, which it also gives inside a record


def read(path: Path) -> Catalogue:
    index, remarks = _index_records(path)
    arrays = []
    for (source, rate), numbers in index.items():
        records = np.sort(np.frombuffer(numbers, _RECORD), order="time")
        codes = source.removeprefix("FDSN:").split("_")
        name = ".".join([*codes[:3], "".join(codes[3:])]) if len(codes) == 6 else source
        frames = int(records["frames"].sum())
        arrays.append(
            StoredArray(name, frames, records, [Column(name)], rate=rate, rate_source="the records")
        )

    def chunks(chosen: list[StoredArray]) -> Iterator[Chunk]:
        origin = max(int(array.source["time"][0]) for array in chosen)
        traces = [_Trace(array, origin) for array in chosen]
        spans = _common_spans(traces)
        if not spans:
            raise InputError("the channels have no time in common; choose among them with --columns")
        end = spans[0][0]
        with path.open("rb") as file:
            for start, stop in spans:
                for low, high in row_ranges(stop - start, 8 * len(traces)):
                    low, high = start + low, start + high
                    values = np.column_stack([trace.read(file, low, high) for trace in traces])
                    yield Chunk(values, np.arange(low, high), high / spans[-1][1], low - end)
                    end = high

    return Catalogue(arrays, chunks, "signals", remarks)


def _index_records(path: Path) -> tuple[dict[tuple[str, float], "packed_array[int]"], list[str]]:
    """The fields of `_RECORD` for each channel and rate, and a remark if the file is cut short."""
    index: dict[tuple[str, float], packed_array[int]] = defaultdict(lambda: packed_array("q"))
    offset = 0
    try:
        # Given a name, libmseed would look in it for a URL or a range of bytes.
        with path.open("rb") as file, MS3Record.from_file(file.fileno()) as records:
            for record in records:
                if record.samplecnt and record.samprate > 0 and record.encoding != DataEncoding.TEXT:
                    fields = (record.starttime, record.samplecnt, offset, record.reclen)
                    index[record.sourceid, record.samprate].extend(fields)
                offset += record.reclen
    except MiniSEEDError as error:
        if error.status_code != _END_OF_FILE or not index:
            raise
        return index, [f"the miniSEED file is cut short; read its first {offset} bytes"]
    return index, []


class _Trace:
    """One channel's records, placed on the frames that count from the time `origin`."""

    def __init__(self, array: StoredArray, origin: int) -> None:
        self._records = records = array.source
        times = (records["time"] - origin) * ((array.rate or 0) / 1e9)
        # A record that starts within half a frame of the last one's end continues it, so drift is no gap.
        is_break = np.append(True, abs(np.diff(times) - records["frames"][:-1]) > 0.5)
        last_break = np.maximum.accumulate(np.where(is_break, np.arange(len(times)), 0))
        before = np.cumsum(records["frames"]) - records["frames"]
        self.starts = np.rint(times[last_break]).astype(np.int64) + before - before[last_break]
        self.stops = self.starts + records["frames"]

    def read(self, file: BinaryIO, low: int, high: int) -> np.ndarray:
        values = np.full(high - low, np.nan)
        for k in np.flatnonzero((self.starts < high) & (self.stops > low)):
            file.seek(self._records["offset"][k])
            record = MS3Record.parse(file.read(self._records["size"][k]), unpack_data=True)
            start, stop = max(low, self.starts[k]), min(high, self.stops[k])
            values[start - low : stop - low] = record.np_datasamples[
                start - self.starts[k] : stop - self.starts[k]
            ]
        return values


def _common_spans(traces: list[_Trace]) -> list[tuple[int, int]]:
    """The ranges of frames that every channel has."""
    edges = np.unique(np.concatenate([edge for trace in traces for edge in (trace.starts, trace.stops)]))
    covered = np.ones(len(edges), bool)
    for trace in traces:
        begun, ended = (np.searchsorted(np.sort(at), edges, "right") for at in (trace.starts, trace.stops))
        covered &= begun > ended
    changes = edges[np.diff(covered, prepend=False)].tolist()
    return list(pairwise(changes))[::2]
