"""The message that carries a spectrum out: a topic, then a msgpack map."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import msgpack
import numpy as np

from spectrad.wire.arrays import decode_array, encode_array
from spectrad.wire.errors import Rejected, brief

if TYPE_CHECKING:
    from spectrad.estimation.spectrum import Spectrum

VERSION = 1
TOPIC_PREFIX = b"spectrum/"
_ARRAYS = ("freq", "psd", "csd")
_REQUIRED = ("stream", "seq", "time", "frames", "rate", "channels", "peaks", "status", "notes", *_ARRAYS)


def topic(stream: str) -> bytes:
    # The closing slash keeps a subscription to s1 from matching s10.
    return TOPIC_PREFIX + stream.encode() + b"/"


def spectrum_message(
    spectrum: "Spectrum",
    *,
    stream: str,
    seq: int,
    time: float | None,
    frames: int,
    bands: Iterable[Mapping[str, Any]] = (),
    notes: Iterable[str] = (),
    units: Iterable[str] | None = None,
    pairs: Iterable[tuple[int, int]] = (),
) -> dict[str, Any]:
    return {
        "version": VERSION,
        "stream": stream,
        "seq": seq,
        "time": time,
        "frames": frames,
        "rate": spectrum.rate,
        "channels": list(spectrum.channels),
        "units": [""] * len(spectrum.channels) if units is None else list(units),
        "groups": [list(group) for group in spectrum.groups],
        "pairs": [list(pair) for pair in pairs],
        "freq": spectrum.freq,
        "psd": spectrum.psd,
        "csd": np.asarray(spectrum.csd, dtype=np.complex128),
        "peaks": [asdict(peak) for peak in spectrum.peaks],
        "bands": [dict(band) for band in bands],
        "status": spectrum.status,
        "notes": [*spectrum.notes, *notes],
        "solver": asdict(spectrum.solver),
    }


def encode_spectrum(message: Mapping[str, Any]) -> bytes:
    arrays = {key: encode_array(message[key]) for key in _ARRAYS}
    return msgpack.packb({**message, **arrays}, default=_plain)


def decode_spectrum(payload: bytes) -> dict[str, Any]:
    try:
        message = msgpack.unpackb(payload)
    except (ValueError, msgpack.UnpackException):
        raise Rejected("malformed", "a spectrum message is not valid msgpack") from None
    version = message.get("version") if isinstance(message, dict) else None
    if version != VERSION:
        raise Rejected("malformed", f"expected a spectrum message of version {VERSION}, got {brief(version)}")
    if missing := [key for key in _REQUIRED if key not in message]:
        raise Rejected("malformed", f"a spectrum message lacks {', '.join(missing)}")
    return message | {key: decode_array(message[key]) for key in _ARRAYS}


def to_json(message: Mapping[str, Any]) -> str:
    return json.dumps(message, default=_plain, allow_nan=False, separators=(",", ":"))


def _plain(value: np.ndarray | np.generic) -> Any:
    if np.iscomplexobj(value):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    return value.tolist()
