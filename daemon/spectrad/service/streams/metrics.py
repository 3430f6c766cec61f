"""The streams' series. They are built at each scrape, so an evicted stream leaves none behind."""

from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from spectrad.service.streams.stream import Stream

# Name: help text, and the labels after `stream`.
_FAMILIES: dict[str, tuple[str, ...]] = {
    "frames_total": ("Frames taken in.",),
    "frames_lost_total": ("Frames that never arrived, going by the index.",),
    "frames_dropped_total": ("Frames that arrived and were left out.", "reason"),
    "stream_restarts_total": ("Restarts of the sender's index, or of the estimate.", "reason"),
    "stream_stale": ("1 while the stream is silent.",),
    "stream_degraded": ("1 if the latest solve was degraded or failed.",),
    "stream_notes": ("Notes on the latest spectrum: things repaired or left out.",),
    "last_message_timestamp_seconds": ("When the latest samples arrived.",),
    "last_spectrum_timestamp_seconds": ("When the latest spectrum was published.",),
    "baseline_timestamp_seconds": ("When the baseline was completed.",),
    "rms": ("Root mean square about the mean.", "channel"),
    "band_power": ("Power in a band.", "band", "channel"),
    "band_peak_frequency_hertz": ("The strongest significant peak in a band.", "band", "channel"),
    "band_coherence_ratio": ("Magnitude-squared coherence of a pair in a band.", "band", "first", "second"),
    "band_velocity_meters_per_second": ("RMS velocity in a band, of an acceleration.", "band", "channel"),
    "resolution_hertz": ("How close two faint lines may lie and still be told apart.",),
    "mode_frequency_hertz": ("A mode's undamped frequency. Modes are numbered from the lowest.", "mode"),
    "mode_damping_ratio": ("A mode's damping, as a ratio to critical damping.", "mode"),
    "drift_score": ("Normalised Hellinger distance from the baseline spectrum.",),
    "changes": ("How many changes from the baseline the latest spectrum names.",),
    "change_decibels": ("The size of a channel's largest change.", "channel"),
    "change_low_hertz": ("Where a channel's largest change begins.", "channel"),
    "change_high_hertz": ("Where a channel's largest change ends.", "channel"),
}
# The message lists every mode. Only so many, the lowest, have series.
_MAX_MODES = 16

Series = tuple[str, tuple[str, ...], float | None]


class StreamCollector(Collector):
    def __init__(self, streams: Callable[[], list[Stream]]) -> None:
        self._streams = streams

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"spectrad_{name}", text, labels=["stream", *labels]
            )
            for name, (text, *labels) in _FAMILIES.items()
        }
        streams = self._streams()
        for stream in streams:
            for name, labels, value in (*_condition(stream), *_signal(stream)):
                if value is not None:
                    families[name].add_metric([stream.name, *labels], value)
        yield GaugeMetricFamily("spectrad_streams", "Streams held.", len(streams))
        yield from families.values()


def _condition(stream: Stream) -> Iterator[Series]:
    totals = stream.events.totals
    # Like every counter, this one starts from 0 with the process.
    yield "frames_total", (), stream.intake.frames - stream.restored_frames
    yield "frames_lost_total", (), totals["lost"]
    for reason in ("repeat", "non_finite", "glitch"):
        yield "frames_dropped_total", (reason,), totals[reason]
    for reason in ("sender", "format", "level", "fault"):
        yield "stream_restarts_total", (reason,), totals[reason]
    yield "stream_stale", (), int(stream.stale)
    yield "stream_degraded", (), int(stream.degraded)
    yield "last_message_timestamp_seconds", (), stream.heard_at
    if published := stream.published:
        yield "last_spectrum_timestamp_seconds", (), published.at
        yield "stream_notes", (), published.notes
    if baseline := stream.baseline:
        yield "baseline_timestamp_seconds", (), baseline.completed


def _signal(stream: Stream) -> Iterator[Series]:
    published = stream.published
    if published is None or stream.stale:
        return
    figures = published.figures
    for number, channel in enumerate(figures.channels):
        yield "rms", (channel,), figures.rms[number]
        for band in figures.bands:
            yield "band_power", (band["name"], channel), band["power"][number]
            yield "band_peak_frequency_hertz", (band["name"], channel), band["peak_freq"][number]
            if "velocity" in band:
                yield "band_velocity_meters_per_second", (band["name"], channel), band["velocity"][number]
    for labels, coherence in figures.coherence.items():
        yield "band_coherence_ratio", labels, coherence
    yield "resolution_hertz", (), figures.resolution
    for number, (freq, damping) in enumerate(figures.modes[:_MAX_MODES], 1):
        yield "mode_frequency_hertz", (str(number),), freq
        yield "mode_damping_ratio", (str(number),), damping
    verdict = stream.verdict
    if verdict.drift is None:
        return
    yield "drift_score", (), verdict.drift
    yield "changes", (), len(verdict.changes)
    largest = {change["channel"]: change for change in reversed(verdict.changes)}
    for number, change in largest.items():
        yield "change_decibels", (figures.channels[number],), change["db"]
        yield "change_low_hertz", (figures.channels[number],), change["low"]
        yield "change_high_hertz", (figures.channels[number],), change["high"]
