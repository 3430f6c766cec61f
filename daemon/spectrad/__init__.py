"""High-resolution spectra of live multichannel sensor streams.

The names in `__all__` are the public library. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spectrad.estimation.spectrum import Spectrum
    from spectrad.estimation.tracker import Tracker, estimate
    from spectrad.wire.clients import Sender, Subscriber

__all__ = [
    "Sender",
    "Spectrum",
    "Subscriber",
    "Tracker",
    "estimate",
]

# Imported on first use, so that `spectrad --help` and a sender do not pay for scipy.
_HOMES = {
    "Sender": "wire.clients",
    "Spectrum": "estimation.spectrum",
    "Subscriber": "wire.clients",
    "Tracker": "estimation.tracker",
    "estimate": "estimation.tracker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spectrad' has no attribute {name!r}")
    return getattr(import_module(f"spectrad.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
