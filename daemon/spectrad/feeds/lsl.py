"""A Lab Streaming Layer stream, by pylsl."""

import math
import time
from collections import Counter
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from spectrad.errors import InputError
from spectrad.feeds.numbering import NumberedStream
from spectrad.feeds.reports import Reports
from spectrad.wire.samples import MAX_CHANNEL_NAME, Samples, check_rate

_SEARCH_SECONDS = 1.0  # liblsl's advice, for every outlet on a network to answer
_OPEN_SECONDS = 5.0
_POLL_SECONDS = 0.01  # short, because liblsl discards what an inlet holds when its outlet closes
_INLET_SECONDS = 30  # of signal; liblsl allocates it, and we never leave it unread for long
_CHUNK_VALUES = 1 << 15
_SILENCE_SECONDS = 5.0  # an outlet that lost its power closes no connection, so silence is checked on
_JITTER_SECONDS = 0.5  # time stamps taken on arrival over Bluetooth or Wi-Fi are late by less
_CLOCK_TOLERANCE = 1e-3  # a device's clock is nearer than this to its nominal rate


class Inlet:
    def __init__(self, name: str, reports: Reports) -> None:
        """`name` is a stream's name, or its source ID."""
        if not name:
            raise InputError("expected lsl:NAME, with the name of an LSL stream")
        try:
            import pylsl
            import pylsl.util
        except ImportError:
            raise InputError("LSL needs the extra 'lsl': pip install 'spectrad[lsl]'") from None
        except RuntimeError as error:
            raise InputError(f"pylsl cannot load liblsl: {str(error).splitlines()[0]}") from None
        self._lsl, self._name, self._reports = pylsl, name, reports
        self._source_id: str | None = None

    def follow(self, stream: NumberedStream) -> NoReturn:
        while True:
            found = self._find()
            # With recovery on, liblsl would join the samples from before and after a restart unseen.
            inlet = self._lsl.StreamInlet(found, max_buflen=_INLET_SECONDS, recover=False)
            try:
                self._read(inlet, stream)
            except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
                time.sleep(_POLL_SECONDS)
            del inlet
            self._reports.tell_seldom("lost outlet", f"lost the LSL stream {self._name!r}; looking for it")
            stream.interrupt()

    def _find(self) -> Any:
        while True:
            streams = self._lsl.resolve_streams(_SEARCH_SECONDS)
            matches = [info for info in streams if self._name in (info.name(), info.source_id())]
            # Among headsets of one name, never move on to another person's.
            if len(matches) > 1 and self._source_id is None:
                sources = ", ".join(sorted(f"{info.source_id()!r} on {info.hostname()}" for info in matches))
                raise InputError(
                    f"several LSL streams are named {self._name!r}: {sources}; give lsl:SOURCE_ID"
                )
            if len(matches) > 1:
                matches = [info for info in matches if info.source_id() == self._source_id]
            if matches:
                self._source_id = matches[0].source_id()
                return self._check(matches[0])
            others = ", ".join(sorted({repr(info.name()) for info in streams})) or "none"
            self._reports.tell_seldom(
                "no outlet", f"waiting for the LSL stream {self._name!r}; found: {others}"
            )

    def _check(self, info: Any) -> Any:
        if info.nominal_srate() <= 0:
            raise InputError(
                f"the LSL stream {self._name!r} is irregular, as markers and events are; "
                "a spectrum needs samples at a fixed rate"
            )
        if info.channel_format() == self._lsl.cf_string:
            raise InputError(f"the LSL stream {self._name!r} holds strings, and a spectrum needs numbers")
        return info

    def _read(self, inlet: Any, stream: NumberedStream) -> None:
        """Returns, or raises one of pylsl's errors, when the outlet is gone."""
        info = inlet.info(_OPEN_SECONDS)
        rate, width = check_rate(info.nominal_srate()), info.channel_count()
        labels, units = _describe_channels(info)
        inlet.open_stream(_OPEN_SECONDS)
        self._reports.tell(f"reading the LSL stream {self._name!r}: {width} channels at {rate:g} Hz")
        dropouts, most = Dropouts(rate), max(1, _CHUNK_VALUES // width)
        heard = time.monotonic()
        while True:
            data, stamps = inlet.pull_chunk(0.0, most, as_numpy=True)
            if len(stamps):
                heard, lost = time.monotonic(), dropouts.find(stamps)
                for start, end in pairwise(sorted({0, *lost, len(data)})):
                    if start in lost:
                        stream.lose(lost[start])
                        self._reports.count("lost frames", "the LSL time stamps jump", lost[start])
                    # The copy frees the rest of pylsl's buffer, which the outbox would not count.
                    stream.send(Samples(data[start:end].copy(), rate, channels=labels, units=units))
            elif time.monotonic() - heard > _SILENCE_SECONDS + 1 / rate:
                answers = self._lsl.resolve_byprop("uid", info.uid(), timeout=_SEARCH_SECONDS)
                if not answers and not inlet.samples_available():
                    return
                heard = time.monotonic()
            if len(stamps) < most:
                time.sleep(_POLL_SECONDS)


class Dropouts:
    """Finds lost frames from time stamps, which may jitter and come in bursts.

    A frame's lag is its stamp minus its number over the rate. Jitter and bursts make the lag swing below
    a steady ceiling. Only a loss lifts the ceiling at a stroke.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._ceiling = math.nan  # the latest stamp that the last frame could have had

    def find(self, stamps: np.ndarray) -> dict[int, int]:
        """How many frames were lost before which of these."""
        # With a period that is a little short, the ceiling keeps up with a fast clock too.
        elapsed = np.arange(len(stamps) + 1) * (1 - _CLOCK_TOLERANCE) / self._rate
        ceilings = np.fmax.accumulate(np.append(self._ceiling, stamps) - elapsed)
        self._ceiling = ceilings[-1] + elapsed[-1]
        rises = np.diff(ceilings)
        jumps = np.flatnonzero(np.isfinite(rises) & (rises > _JITTER_SECONDS + 0.5 / self._rate))
        return {int(k): round(rises[k] * self._rate) for k in jumps}


def _describe_channels(info: Any) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """The labels, made distinct, and the units. pylsl's own getters print when a description is short."""
    labels, units = [], []
    node = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        # Half of the length leaves room for the number that makes a label distinct.
        labels.append(node.child_value("label").strip()[: MAX_CHANNEL_NAME // 2])
        units.append(node.child_value("unit").strip()[:MAX_CHANNEL_NAME])
        node = node.next_sibling("channel")
    uses = Counter(labels)
    names = [
        label if label and uses[label] == 1 else f"{label} {k}".strip() for k, label in enumerate(labels)
    ]
    usable = any(labels) and len(set(names)) == len(names)
    return tuple(names) if usable else None, tuple(units) if any(units) else None
