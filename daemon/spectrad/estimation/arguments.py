"""Checks on what a Tracker is given, other than its settings."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectrad.errors import InputError

# Far more than memory can hold cross-spectra for. It catches frames that were passed as channels.
_MAX_CHANNELS = 4096


def positive(name: str, value: Any, expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be {expected}, not {value!r}")
    return float(value)


def channel_names(channels: Any) -> tuple[str, ...]:
    counted = isinstance(channels, Integral) and not isinstance(channels, bool)
    if counted and 1 <= channels <= _MAX_CHANNELS:
        return tuple(map(str, range(channels)))
    listed = not counted and not isinstance(channels, str | bytes) and np.iterable(channels)
    names = tuple(channels) if listed else ()
    if not 1 <= len(names) <= _MAX_CHANNELS or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"channels must be a count from 1 to {_MAX_CHANNELS} or a list of names, not {channels!r}"
        )
    return tuple(map(str, names))


def as_frames(name: str, block: ArrayLike, channels: int | None) -> np.ndarray:
    if isinstance(block, np.ma.MaskedArray):
        block = np.where(np.ma.getmaskarray(block), np.nan, block.data)
    try:
        frames = np.asarray(block)
    except ValueError:
        raise InputError(f"{name} must be frames × channels, but its rows differ in length") from None
    if frames.dtype.kind not in "iufcb":
        raise InputError(f"{name} must hold numbers, not {frames.dtype}")
    if frames.ndim == 1 and (channels in (None, 1) or not len(frames)):
        return frames[:, None]
    if frames.ndim != 2 or channels not in (None, frames.shape[1]):
        raise InputError(f"{name} must have shape (frames, {channels or 'channels'}), not {frames.shape}")
    return frames
