"""A whole spectrum message as JSON, made a little at a time.

Encoding holds the interpreter lock, and a wide stream's cross-spectra take seconds.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrad.wire.spectra import to_json

_NUMBERS_A_PIECE = 2048  # about a millisecond


def json_pieces(value: Any) -> Iterator[str]:
    """Pieces that join up to the same document as `to_json` gives."""
    if isinstance(value, dict) and value:
        for number, (key, item) in enumerate(value.items()):
            yield f'{"," if number else "{"}"{key}":'
            yield from json_pieces(item)
        yield "}"
    elif not isinstance(value, np.ndarray):
        yield to_json(value)
    elif np.iscomplexobj(value):
        yield from json_pieces({"real": value.real, "imag": value.imag})
    else:
        yield from _rows(value)


def _rows(array: np.ndarray) -> Iterator[str]:
    step = max(1, _NUMBERS_A_PIECE // array[0].size)
    for start in range(0, len(array), step):
        rows = json.dumps(array[start : start + step].tolist(), separators=(",", ":"), allow_nan=False)
        yield ("," if start else "[") + rows[1:-1]
    yield "]"
