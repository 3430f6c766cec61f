"""What the small values in a MAT, HDF5 or TDMS file say about its arrays: rates, units, names and scales."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spectrad.recordings.catalogue import StoredArray, frames_and_width
from spectrad.recordings.profile import SECONDS_PER_UNIT
from spectrad.recordings.table import Column

# Keys are compared in lower case, with nothing but their letters and digits.
_RATE = re.compile(r"(?:fs|sr|srate|sfreq|fsamp|fsample|rate|samp(?:le|ling)?(?:rate|freq|frequency))(?:hz)?")
_STEP = re.compile(r"dt|deltat|xspacing|wfincrement|timestep|samp(?:le|ling)(?:interval|period)")
_STEP_UNIT = re.compile(r"xunits?|wfxunitstring|timeunits?")
_UNIT = re.compile(r"y?units?|unitstring")
_NAMES = re.compile(r"(?:ch|chan|channel|column)?(?:names|labels)|label|channels|columns")
_SETTINGS = re.compile(
    r"meta(?:data)?|info|header|hdr|settings|config|cfg|param(?:eter)?s|starting_time", re.I
)


class Attributes:
    """Numbers and texts, each under the path of its array or group. A group's apply to all below it."""

    def __init__(self) -> None:
        self._values: dict[str, dict[str, float | list[str]]] = defaultdict(dict)
        self._settings: dict[str, set[str]] = defaultdict(set)  # the groups of settings in each group

    def add(self, owner: str, key: str, value: Any) -> None:
        """Keeps a single number, a text or a list of texts, and ignores anything else."""
        parent, _, name = owner.rpartition("/")
        if _SETTINGS.fullmatch(name):
            self._settings[parent].add(owner)
        items = np.asarray(value).ravel()
        if items.size == 1 and items.dtype.kind in "iuf":
            self._values[owner][key] = float(items[0])
        elif items.size and all(isinstance(item, str | bytes) for item in items):
            texts = (
                item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
            )
            self._values[owner][key] = [text.strip() for text in texts]

    def number(self, owner: str, *keys: str) -> float | None:
        values = (self._values[owner].get(key) for key in keys)
        return next((value for value in values if isinstance(value, float)), None)

    def describe(self, path: str, shape: tuple[int, ...], source: Any) -> StoredArray | None:
        """The array at `path` with all that is said about it, or None if it cannot be a signal."""
        if (size := frames_and_width(shape)) is None:
            return None
        frames, width = size
        names = self._texts(path, _NAMES, lambda count: count == width > 1) or [""] * width
        units = self._texts(path, _UNIT, lambda count: count in (1, width)) or [""]
        columns = [
            Column(name, units[k % len(units)], place=f"{path}[{k}]") if width > 1 else Column(path, units[0])
            for k, name in enumerate(names)
        ]
        array = StoredArray(path, frames, source, columns, group=path.rpartition("/")[0])
        array.rate, array.rate_source = self._rate(path)
        return array

    def _texts(self, path: str, key: re.Pattern[str], fits: Callable[[int], bool]) -> list[str]:
        found = (value for owner in _upwards(path) for _, value in self._matching(owner, key))
        return next((value for value in found if isinstance(value, list) and fits(len(value))), [])

    def _rate(self, path: str) -> tuple[float | None, str]:
        """The nearest stated rate. One in a group of settings, such as meta/fs, counts for its parent."""
        for owner in _upwards(path):
            settings = (found for group in self._settings.get(owner, ()) for found in self._rates(group))
            if rates := dict(self._rates(owner)) or dict(settings):
                return next(iter(rates.items())) if len(rates) == 1 else (None, "")
        return None, ""

    def _rates(self, owner: str) -> Iterator[tuple[float, str]]:
        def positive(key: re.Pattern[str]) -> list[tuple[str, float]]:
            numbers = ((name, _as_number(value)) for name, value in self._matching(owner, key))
            return [(f"{owner}/{name}".lstrip("/"), value) for name, value in numbers if 0 < value < math.inf]

        rates = positive(_RATE)
        yield from ((rate, name) for name, rate in rates)
        unit = "".join(self._texts(owner, _STEP_UNIT, lambda count: count == 1))
        # A step is often rounded, so it counts only where no rate is stated.
        if not rates and (seconds := SECONDS_PER_UNIT.get(unit.lower() or "s")):
            for name, step in positive(_STEP):
                yield float(f"{1 / (step * seconds):.12g}"), name if unit else f"{name}, taken as seconds"

    def _matching(self, owner: str, key: re.Pattern[str]) -> list[tuple[str, float | list[str]]]:
        items = self._values.get(owner, {}).items()
        return [(name, value) for name, value in items if key.fullmatch(re.sub(r"[\W_]", "", name.lower()))]


def _as_number(value: float | list[str]) -> float:
    try:
        return value if isinstance(value, float) else float(" ".join(value).removesuffix("Hz"))
    except ValueError:
        return math.nan


def _upwards(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]
