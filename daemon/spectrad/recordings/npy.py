"""NumPy's .npy files. Only the header is interpreted, so nothing is ever unpickled."""

import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.lib.recfunctions import structured_to_unstructured

from spectrad.recordings.table import Chunk, Column, Table, row_ranges

SIGNATURE = b"\x93NUMPY"


def read_npy(path: Path) -> Table:
    with path.open("rb") as file:
        shape, by_column, dtype = _read_header(file)
        start = file.tell()
        present = file.seek(0, os.SEEK_END) - start
    _check(shape, dtype, present)
    rows, width = shape[0], math.prod(shape[1:])

    # Read, not mapped: the pages of a mapped file count towards the process's memory.
    def read(file: BinaryIO, first: int, count: int) -> np.ndarray:
        file.seek(start + first * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype)

    def chunks(_: Collection[int]) -> Iterator[Chunk]:
        with path.open("rb") as file:
            for low, high in row_ranges(rows, width * dtype.itemsize):
                if dtype.names:
                    values = structured_to_unstructured(read(file, low, high - low))
                elif by_column:
                    values = np.column_stack([read(file, k * rows + low, high - low) for k in range(width)])
                else:
                    values = read(file, low * width, (high - low) * width).reshape(-1, width)
                yield Chunk(values, np.arange(low, high), high / rows)

    is_complex = any(part.kind == "c" for part in _parts(dtype))
    columns = [Column(name) for name in dtype.names or [""] * width]
    return Table(columns, chunks, "signals" if is_complex else "array")


def _read_header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        major, _ = npy.read_magic(file)
        return npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise ValueError("the NPY header is damaged") from None


def _parts(dtype: np.dtype) -> list[np.dtype]:
    return [dtype[name] for name in dtype.names] if dtype.names else [dtype]


def _check(shape: tuple[int, ...], dtype: np.dtype, present: int) -> None:
    if any(part.kind not in "iufc" for part in _parts(dtype)):
        raise ValueError(f"the array must hold integers, floats or complex numbers, but holds {dtype}")
    if len(shape) not in ((1,) if dtype.names else (1, 2)) or min(shape) < 1:
        raise ValueError(f"the array must be frames x channels, but has shape {shape}")
    if len(shape) == 2 and shape[1] > shape[0]:
        raise ValueError(f"the array must be frames x channels, but has shape {shape}; save its transpose")
    if present < (needed := math.prod(shape) * dtype.itemsize):
        raise ValueError(f"the file is cut short: shape {shape} needs {needed} bytes, and it has {present}")
