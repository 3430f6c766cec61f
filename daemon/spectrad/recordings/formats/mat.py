"""MATLAB files of versions 5 to 7. scipy cannot read a part of a variable, so the file is held in memory."""

import faulthandler
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque

from spectrad.errors import InputError
from spectrad.recordings.attributes import Attributes
from spectrad.recordings.catalogue import Catalogue, side_by_side, slice_frames


def read(path: Path) -> Catalogue:
    if _crashes_scipy(path):
        raise InputError("the MAT file is damaged, or too large for this machine's memory")
    variables = _load(path)
    leaves = dict(_leaves("", {name: value for name, value in variables.items() if name[:2] != "__"}))
    attributes = Attributes()
    for name, value in leaves.items():
        group, _, key = name.rpartition("/")
        attributes.add(group, key, value)
    arrays = [
        attributes.describe(name, value.shape, value)
        for name, value in leaves.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
    ]
    has_objects = any(isinstance(value, MatlabOpaque) for value in leaves.values())
    return Catalogue(
        [array for array in arrays if array],
        lambda chosen: side_by_side(chosen, lambda array, low, high: slice_frames(array.source, low, high)),
        "array",
        ["tables and other MATLAB objects cannot be read; save them as arrays"] if has_objects else [],
    )


def _load(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return loadmat(file, simplify_cells=True)


def _crashes_scipy(path: Path) -> bool:
    """A damaged type code makes scipy's reader crash rather than raise, so a child process tries first."""
    if not hasattr(os, "fork"):
        return False
    if not (child := os.fork()):
        try:
            faulthandler.disable()
            _load(path)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def _leaves(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each value with its path. A struct's fields and a cell array's cells count as groups."""
    is_cells = isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object)
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(f"{path}/{name}".lstrip("/"), item)
    elif is_cells and not all(isinstance(item, str) for item in value):
        for number, item in enumerate(value, 1):
            yield from _leaves(f"{path}/{number}", item)
    else:
        yield path, value
