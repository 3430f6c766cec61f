"""HDF5 files, which include MATLAB's version 7.3. Nothing that points to another file is followed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from spectrad.recordings.attributes import Attributes
from spectrad.recordings.catalogue import Catalogue, StoredArray, side_by_side, slice_frames
from spectrad.recordings.table import Chunk

_MOST_TEXT = 10_000  # items; a longer dataset is no list of names
_LARGEST_READ = 1 << 23  # values; a compressed block up to this size is unpacked once, not for each slice
_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_COMPLEX_FIELDS = ("real", "imag")  # as MATLAB names them; h5py itself knows r and i


class _Dataset(NamedTuple):
    path: str
    field: str | None  # of a table
    scale: float
    offset: float
    fill: float | None  # marks a missing value


def read(path: Path) -> Catalogue:
    attributes = Attributes()
    shapes: dict[str, tuple[tuple[int, ...], str, str | None]] = {}
    elsewhere: list[str] = []
    with h5py.File(path, "r", locking=False) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        _note_attributes(attributes, "", file)
        for name, link in links.items():
            if isinstance(link, h5py.SoftLink) or name.startswith(("#refs#", "#subsystem#")):
                continue
            if isinstance(link, h5py.ExternalLink) or _is_stored_elsewhere(item := file[name]):
                elsewhere.append(name)
                continue
            _note_attributes(attributes, name, item)
            if isinstance(item, h5py.Dataset) and item.size:
                group, _, key = name.rpartition("/")
                attributes.add(group, key, _small_value(item))
                shapes |= {full: (item.shape, name, field) for full, field in _numeric_parts(name, item)}
    arrays = [_describe(attributes, name, *found) for name, found in shapes.items()]

    def chunks(chosen: list[StoredArray]) -> Iterator[Chunk]:
        with h5py.File(path, "r", locking=False) as file:
            datasets = {array: file[array.source.path] for array in chosen}
            block = max(map(_block_frames, datasets.values()))
            width = sum(len(array.columns) for array in chosen)
            yield from side_by_side(
                chosen,
                lambda array, low, high: _decode(slice_frames(datasets[array], low, high), array.source),
                min(block, max(1, _LARGEST_READ // width)),
            )

    remarks = [f"links to other files are not followed: {', '.join(elsewhere)[:200]}"] if elsewhere else []
    return Catalogue([array for array in arrays if array], chunks, "array", remarks)


def _is_stored_elsewhere(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)


def _note_attributes(attributes: Attributes, owner: str, item: Any) -> None:
    for key in item.attrs:
        try:
            attributes.add(owner, key, item.attrs[key])
        except (OSError, TypeError, ValueError):
            continue  # of a type that numpy lacks, so neither a number nor a text


def _matlab_class(dataset: h5py.Dataset) -> str:
    name = dataset.attrs.get("MATLAB_class", "double")
    return name.decode() if isinstance(name, bytes) else name


def _small_value(dataset: h5py.Dataset) -> Any:
    """A single number or some text, or else None."""
    if dataset.size > _MOST_TEXT:
        return None
    if _matlab_class(dataset) == "char":
        return ["".join(map(chr, row)) for row in np.atleast_2d(dataset[()].T)]
    if _matlab_class(dataset) == "cell" and h5py.check_ref_dtype(dataset.dtype):
        cells = [dataset.file[reference] for reference in dataset[()].ravel()]
        are_texts = all(_matlab_class(cell) == "char" and not _is_stored_elsewhere(cell) for cell in cells)
        return ["".join(_small_value(cell) or []) for cell in cells] if are_texts else None
    is_number = dataset.size == 1 and dataset.dtype.kind in "iuf"
    return dataset[()] if is_number or h5py.check_string_dtype(dataset.dtype) else None


def _numeric_parts(name: str, dataset: h5py.Dataset) -> list[tuple[str, str | None]]:
    """The path of each array of numbers in the dataset, with its field if the dataset is a table."""
    is_blank = not dataset.id.get_storage_size() or "MATLAB_empty" in dataset.attrs
    if is_blank or _matlab_class(dataset) not in _MATLAB_NUMBERS:
        return []
    if dataset.dtype.kind in "iufc" or dataset.dtype.names == _COMPLEX_FIELDS:
        return [(name, None)]
    fields = dataset.dtype.names or ()
    return [(f"{name}/{field}", field) for field in fields if dataset.dtype[field].kind in "iufc"]


def _describe(
    attributes: Attributes, name: str, shape: tuple[int, ...], path: str, field: str | None
) -> StoredArray | None:
    # The names are those of netCDF's conventions and of Neurodata Without Borders.
    scale = attributes.number(path, "scale_factor", "conversion", "scale")
    offset = attributes.number(path, "add_offset", *(["offset"] if scale else []))
    source = _Dataset(path, field, scale or 1.0, offset or 0.0, attributes.number(path, "_FillValue"))
    array = attributes.describe(name, shape, source)
    if array and (source.scale, source.offset) != (1, 0):
        array.remarks.append(
            f"{path} is scaled as its attributes say: × {source.scale:g} + {source.offset:g}"
        )
    return array


def _block_frames(dataset: h5py.Dataset) -> int:
    return dataset.chunks[dataset.shape.index(max(dataset.shape))] if dataset.chunks else 1


def _decode(block: np.ndarray, source: _Dataset) -> np.ndarray:
    if source.field:
        block = block[source.field]
    elif block.dtype.names:
        block = block["real"] + 1j * block["imag"]
    if source.fill is not None:
        block = np.where(block == source.fill, np.nan, block)
    return block if (source.scale, source.offset) == (1, 0) else block * source.scale + source.offset
