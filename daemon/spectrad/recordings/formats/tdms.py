"""National Instruments' TDMS files. npTDMS applies the scaling that a file states."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
from nptdms import TdmsChannel, TdmsFile
from nptdms.log import log_manager

from spectrad.recordings.attributes import Attributes
from spectrad.recordings.catalogue import Catalogue, StoredArray, side_by_side
from spectrad.recordings.table import Chunk

# npTDMS loads a stored chunk whole for any slice of it, and a file may be one chunk. So slices are long.
_READ_VALUES = 1 << 21


def read(path: Path) -> Catalogue:
    attributes = Attributes()
    arrays = []
    with _opened(path) as (file, warnings):
        groups = [group for group in file.groups() if group.channels()]
        for key, value in file.properties.items():
            attributes.add("", key, value)
        for group in groups:
            prefix = f"{group.name}/" if len(groups) > 1 else ""
            for key, value in group.properties.items():
                attributes.add(prefix[:-1], key, value)
            for channel in group.channels():
                for key, value in channel.properties.items():
                    attributes.add(prefix + channel.name, key, value)
                array = attributes.describe(
                    prefix + channel.name, (len(channel),), (group.name, channel.name)
                )
                if array and channel.dtype.kind in "iufcM":
                    array.group = group.name  # a channel's own name may hold a slash, as Dev1/ai0 does
                    array.columns[0].kind = "stamp" if channel.dtype.kind == "M" else "number"
                    arrays.append(array)
        if file.file_status.incomplete_final_segment:
            _end_together(arrays)
            remarks = ["the TDMS file is cut short or unfinished; read the frames that it has"]
        else:
            remarks = [f"npTDMS warns: {record.getMessage()[:200]}" for record in warnings[:1]]

    def chunks(chosen: list[StoredArray]) -> Iterator[Chunk]:
        with _opened(path) as (file, _):
            channels = {array: file[array.source[0]][array.source[1]] for array in chosen}
            yield from side_by_side(
                chosen,
                lambda array, low, high: _values(channels[array], low, high),
                max(1, _READ_VALUES // len(chosen)),
            )

    return Catalogue(arrays, chunks, "array", remarks)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[TdmsFile, list[logging.LogRecord]]]:
    """The file, and the warnings that npTDMS would print, such as that of a scaling which it cannot apply."""
    log_manager.console_handler.setLevel(logging.CRITICAL)
    collector, logger = BufferingHandler(capacity=10_000), logging.getLogger("nptdms")
    logger.addHandler(collector)
    try:
        # Given a path, npTDMS would trust the index file beside it, which may be stale.
        with path.open("rb") as raw, TdmsFile.open(raw) as file:
            yield file, collector.buffer
    finally:
        logger.removeHandler(collector)


def _end_together(arrays: list[StoredArray]) -> None:
    """A cut inside a segment leaves its first channels longer than its last."""
    for array in arrays:
        array.frames = min(has.frames for has in arrays if (has.group, has.rate) == (array.group, array.rate))


def _values(channel: TdmsChannel, low: int, high: int) -> np.ndarray:
    values = channel.read_data(low, high - low)
    return (values - channel[0]) / np.timedelta64(1, "s") if values.dtype.kind == "M" else values
