"""A whole spectrum message as JSON, made a little at a time.

Encoding holds the interpreter lock, and a wide stream's cross-spectra take seconds.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrad.wire.spectra import to_json

_NUMBERS_A_PIECE = 2048  # about a millisecond


def json_pieces(message: dict[str, Any]) -> Iterator[str]:
    """Pieces that join up to the same document as `to_json` gives."""
    arrays = {key: value for key, value in message.items() if isinstance(value, np.ndarray)}
    yield to_json({key: value for key, value in message.items() if key not in arrays}).removesuffix("}")
    for key, array in arrays.items():
        yield f',"{key}":'
        if np.iscomplexobj(array):
            yield '{"real":'
            yield from _rows(array.real)
            yield ',"imag":'
            yield from _rows(array.imag)
            yield "}"
        else:
            yield from _rows(array)
    yield "}"


def _rows(array: np.ndarray) -> Iterator[str]:
    step = max(1, _NUMBERS_A_PIECE // array[0].size)
    for start in range(0, len(array), step):
        rows = json.dumps(array[start : start + step].tolist(), separators=(",", ":"), allow_nan=False)
        yield ("," if start else "[") + rows[1:-1]
    yield "]"
