"""Files that hold several arrays: which of them make the recording."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from spectrad.errors import InputError
from spectrad.recordings.table import Chunk, Column, SampleTable, row_ranges

_TIME_VECTOR = re.compile(
    r"t|tt|tout|(?:t|times?|time_?stamps?)(?:[ _]*[(\[]?(?:[mun]?s|sec\w*|vec\w*)[)\]]?)?", re.I
)
_PLAIN_FACTOR = 2  # a choice is plain if it has so many times the samples of any other
_MOST_CHANNELS = 10_000  # a matrix that is wider on both sides is an image
_LISTED = 8  # names in a message


@dataclass(eq=False)
class StoredArray:
    """One variable, dataset or signal of a file."""

    name: str
    frames: int
    source: Any  # what the format's reader needs to find it again
    columns: list[Column]
    group: str = ""  # arrays of different groups are taken together only on request
    rate: float | None = None
    rate_source: str = ""
    remarks: list[str] = field(default_factory=list)  # said only if the array is used
    is_auxiliary: bool = False  # such as triggers; taken only on request


@dataclass
class Catalogue:
    arrays: list[StoredArray]
    chunks: Callable[[list[StoredArray]], Iterator[Chunk]]  # the columns of these arrays, side by side
    content: Literal["array", "signals"]  # signals have a rate each, and their reader aligns them in time
    remarks: list[str] = field(default_factory=list)


def frames_and_width(shape: Sequence[int]) -> tuple[int, int] | None:
    """The longer side of a matrix is time. None for a scalar, an empty array or a stack of matrices."""
    sides = sorted((side for side in shape if side != 1), reverse=True)
    if len(sides) not in (1, 2) or not sides[-1] or min([*sides, 1][:2]) > _MOST_CHANNELS:
        return None
    return sides[0], [*sides, 1][1]


def slice_frames(array: Any, low: int, high: int) -> np.ndarray:
    """Frames x channels from a numpy array or an HDF5 dataset, whichever way it lies."""
    axis = array.shape.index(max(array.shape))
    block = array[(slice(None),) * axis + (slice(low, high),)]
    return np.moveaxis(block, axis, 0).reshape(high - low, -1)


def side_by_side(
    arrays: list[StoredArray], read: Callable[[StoredArray, int, int], np.ndarray], multiple: int = 1
) -> Iterator[Chunk]:
    """Chunks from a function that reads any range of an array's frames. They start at a `multiple`."""
    frames, width = arrays[0].frames, sum(len(array.columns) for array in arrays)
    for low, high in row_ranges(frames, 8 * width, multiple):
        values = np.column_stack([read(array, low, high) for array in arrays])
        yield Chunk(values, np.arange(low, high), high / frames)


def choose_table(catalogue: Catalogue, wanted: Sequence[str] | None) -> tuple[SampleTable, list[int] | None]:
    """The table of the `wanted` channels and their positions in it, or else the plain choice."""
    if not catalogue.arrays:
        raise InputError("; ".join(["the file holds no vector or matrix of numbers", *catalogue.remarks]))
    plain = _plain_choice(catalogue)
    picks = []
    if wanted is not None:
        numbered = plain if plain and catalogue.content == "array" else catalogue.arrays
        picks = [pick for name in wanted for pick in _find(name.strip(), catalogue.arrays, numbered)]
        chosen = list(dict.fromkeys(array for array, _ in picks))
        if len(set(picks)) < len(picks):
            raise InputError("--columns names a channel twice")
        if len({_timebase(catalogue, array) for array in chosen}) > 1:
            raise InputError(f"--columns: these differ in length or in rate: {_listing(chosen)}")
    elif plain:
        chosen = plain
    else:
        raise InputError(
            f"the file holds several recordings: {_listing(catalogue.arrays)}; "
            f"choose by name, as in --columns '{max(catalogue.arrays, key=_samples).name}'"
        )
    used = chosen + _time_vector(catalogue, chosen)
    remarks = [*catalogue.remarks, *dict.fromkeys(remark for array in chosen for remark in array.remarks)]
    if wanted is None and (others := [array for array in catalogue.arrays if array not in used]):
        remarks.append(f"not used, unless named with --columns: {_listing(others)}")
    places = [(array, k) for array in used for k in range(len(array.columns))]
    table = SampleTable(
        [array.columns[k] for array, k in places],
        lambda _: catalogue.chunks(used),
        catalogue.content,
        chosen[0].rate,
        chosen[0].rate_source,
        remarks,
        is_encoded=True,
    )
    return table, None if wanted is None else [places.index(pick) for pick in picks]


def _timebase(catalogue: Catalogue, array: StoredArray) -> tuple[float | None, int]:
    return array.rate, array.frames if catalogue.content == "array" else 0


def _samples(array: StoredArray) -> int:
    return array.frames * len(array.columns)


def _is_time_vector(array: StoredArray) -> bool:
    is_named = _TIME_VECTOR.fullmatch(array.name.rpartition("/")[2]) is not None
    return len(array.columns) == 1 and (is_named or array.columns[0].kind == "stamp")


def _plain_choice(catalogue: Catalogue) -> list[StoredArray]:
    """The arrays of one group, length and rate with by far the most samples; none if that is in doubt."""
    signals = [array for array in catalogue.arrays if not array.is_auxiliary]
    if catalogue.content == "array":
        signals = [array for array in signals if not _is_time_vector(array)]
    sets = defaultdict(list)
    for array in signals or catalogue.arrays:
        sets[array.group, _timebase(catalogue, array)].append(array)
    best, *others = sorted(sets.values(), key=lambda arrays: -sum(map(_samples, arrays)))
    # Signals of several rates are one recording, of which the largest part is the one to show.
    if catalogue.content == "signals" or not others:
        return best
    return best if sum(map(_samples, best)) >= _PLAIN_FACTOR * sum(map(_samples, others[0])) else []


def _time_vector(catalogue: Catalogue, chosen: list[StoredArray]) -> list[StoredArray]:
    """The times beside the chosen arrays, or else the only ones of their length in the file."""
    if catalogue.content == "signals":
        return []
    found = [
        array for array in catalogue.arrays if _is_time_vector(array) and array.frames == chosen[0].frames
    ]
    beside = [array for array in found if array.group == chosen[0].group]
    return [array for array in beside or (found if len(found) == 1 else []) if array not in chosen]


def _find(name: str, arrays: list[StoredArray], numbered: list[StoredArray]) -> list[tuple[StoredArray, int]]:
    """The channels that a position or a name means. A name may leave out the groups above it."""
    if name.isdecimal():
        places = [(array, k) for array in numbered for k in range(len(array.columns))]
        if int(name) < len(places):
            return [places[int(name)]]
    meanings = [(array.name, array, range(len(array.columns))) for array in arrays]
    meanings += [
        (label, array, range(k, k + 1))
        for array in arrays
        for k, column in enumerate(array.columns)
        for label in dict.fromkeys([column.name, column.place])
        if label and label != array.name
    ]
    name = name.removeprefix("/")
    endings = (f"/{name}".casefold(), f".{name}".casefold())
    found = [meaning for meaning in meanings if meaning[0] == name]
    found = found or [meaning for meaning in meanings if f"/{meaning[0]}".casefold().endswith(endings)]
    if len(found) == 1:
        return [(found[0][1], k) for k in found[0][2]]
    if found:
        raise InputError(f"--columns: {name!r} could be any of {_listing([array for _, array, _ in found])}")
    raise InputError(f"--columns: there is no {name!r}; the file holds {_listing(arrays)}")


def _listing(arrays: list[StoredArray]) -> str:
    def describe(array: StoredArray) -> str:
        width = f" × {len(array.columns)}" if len(array.columns) > 1 else ""
        return f"{array.name} ({array.frames}{width}{f' at {array.rate:g} Hz' if array.rate else ''})"

    largest = sorted(arrays, key=lambda array: -_samples(array))[:_LISTED]
    more = f" and {len(arrays) - _LISTED} more" if len(arrays) > _LISTED else ""
    return ", ".join(map(describe, largest)) + more
