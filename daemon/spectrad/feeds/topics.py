"""One stream for each MQTT topic, kept safe from the odd payloads that share its topic."""

import math
import re
from collections import OrderedDict
from dataclasses import replace

from spectrad.feeds.numbering import NumberedStream
from spectrad.feeds.outbox import Outbox
from spectrad.feeds.payloads import read_payload
from spectrad.feeds.reports import Reports
from spectrad.wire.errors import Rejected, brief
from spectrad.wire.samples import Samples

_MAX_TOPICS = 10_000  # ten times what one daemon takes by default; the longest silent is forgotten first
# A change of format makes the daemon forget the stream, so one stray payload, or two, must not cause it.
_PAYLOADS_OF_A_NEW_FORMAT = 3
_MOST_HELD_BYTES = 1 << 12  # of a block that waits for that proof; this bounds the memory of all topics
_RATE_TOLERANCE = 1e-3  # the daemon's own, for a sensor that measures its clock
_SIGN_OF_SAMPLES = re.compile(
    rb"\d|[^\s -~]|^\s*(?:nan|null)\s*$", re.I
)  # a digit, binary, or a failed reading
_SKIPPED = "skipped payloads"


class Topics:
    def __init__(
        self, outbox: Outbox, reports: Reports, stream: str | None, rate: float | None, channels: int | None
    ) -> None:
        """`stream` replaces the topic as the name, and `rate` serves payloads that give none."""
        self._outbox, self._reports = outbox, reports
        self._stream, self._rate, self._channels = stream, rate, channels
        self._topics: OrderedDict[str, _Topic] = OrderedDict()

    def take(self, name: str, payload: bytes) -> None:
        topic = self._topics.get(name)
        try:
            samples = read_payload(payload, self._channels)
            samples.rate = samples.rate or self._rate or (topic.rate if topic else None)
            if samples.rate is None:
                raise Rejected("rate", "the payload has no 'rate'; give --rate")
        except Rejected as error:
            self._reports.count(_SKIPPED, f"topic {name!r}: {error}")
            # Mere words, such as "online", were never samples. Anything else may be a damaged block.
            if topic and _SIGN_OF_SAMPLES.search(payload):
                topic.lose_a_block()
            return
        if topic is None:
            stream = NumberedStream(self._outbox, self._stream or name)
            topic = self._topics[name] = _Topic(stream, self._reports, samples)
            if len(self._topics) > _MAX_TOPICS:
                self._topics.popitem(last=False)
        self._topics.move_to_end(name)
        topic.take(samples)

    def interrupt(self) -> None:
        for topic in self._topics.values():
            topic.stream.interrupt()


class _Format:
    def __init__(self, samples: Samples) -> None:
        self.rate = samples.rate or math.nan
        self.names = samples.channels
        self._width, self._is_complex = samples.data.shape[1], samples.data.dtype.kind == "c"

    def fit(self, samples: Samples) -> Samples | None:
        """The samples with their channels in this format's order, or None if they have another format."""
        if (samples.data.shape[1], samples.data.dtype.kind == "c") != (self._width, self._is_complex):
            return None
        if not math.isclose(samples.rate or math.nan, self.rate, rel_tol=_RATE_TOLERANCE):
            return None
        if samples.channels == self.names or samples.channels is None:
            return samples
        if self.names is None or set(samples.channels) != set(self.names):
            return None
        order = [samples.channels.index(name) for name in self.names]  # JSON's keys have no fixed order
        units = samples.units and tuple(samples.units[k] for k in order)
        return replace(samples, data=samples.data[:, order], channels=self.names, units=units)

    def __str__(self) -> str:
        return f"channels {brief(list(self.names)) if self.names else self._width} at {self.rate:g} Hz"


class _Topic:
    def __init__(self, stream: NumberedStream, reports: Reports, first: Samples) -> None:
        self.stream = stream
        self._reports = reports
        self._format = _Format(first)
        self._block_frames = len(first.data)
        self._rival: _Format | None = None  # the format of the latest payloads, if it is another
        self._rivals = 0
        self._held: list[Samples] = []
        reports.tell_seldom("new topics", f"stream {stream.name!r}: {self._format}")

    @property
    def rate(self) -> float:
        return self._format.rate

    def take(self, samples: Samples) -> None:
        if fitted := self._format.fit(samples):
            if self._rival:
                self._rival, self._held = None, []
            self._block_frames = len(fitted.data)
            self.stream.send(fitted)
        else:
            self._take_rival(samples)

    def lose_a_block(self) -> None:
        self.stream.lose(self._block_frames)

    def _take_rival(self, samples: Samples) -> None:
        fitted = self._rival and self._rival.fit(samples)
        if not self._rival or not fitted:
            self._rival, self._rivals, self._held, fitted = _Format(samples), 0, [], samples
        self._rivals += 1
        name = self.stream.name
        if self._rivals == _PAYLOADS_OF_A_NEW_FORMAT:
            held, self._format, self._rival, self._held = self._held, self._rival, None, []
            self._reports.counts[_SKIPPED] -= len(held)
            self._reports.tell_seldom("new formats", f"stream {name!r} now has {self._format}")
            for block in (*held, fitted):
                self.take(block)
            return
        self._reports.count(_SKIPPED, f"stream {name!r} has {self._format}, but a payload has {self._rival}")
        if fitted.data.nbytes <= _MOST_HELD_BYTES:
            self._held.append(fitted)
        # An object with wholly other keys is a status report, and took no block's place.
        if samples.channels is None or set(samples.channels) & set(self._format.names or ()):
            self.lose_a_block()
