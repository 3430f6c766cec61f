"""Every speed target beside its peer: `python -m tests.benchmarks.speed [NAME ...]`.

Prints the tables of docs/performance.md, and exits with 1 if a target is missed. Run it on an idle machine.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial
from itertools import chain

import numpy as np
from ezmsg.sigproc.spectrogram import SpectralTransform, WindowFunction, spectrogram
from ezmsg.util.messages.axisarray import AxisArray
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal
from threadpoolctl import threadpool_limits

import spectrad
from tests.approximation import problems
from tests.benchmarks import daemon
from tests.benchmarks.daemon import Row, show, verdict

RATE, FRAMES, SEGMENT = 1000.0, 65_536, 256
HANN = signal.get_window("hann", SEGMENT)


def seconds(function):
    begun = time.perf_counter()
    function()
    return time.perf_counter() - begun


def medians(*functions, runs=15):
    """They take turns, so that a slow spell of the machine hits them alike."""
    return np.median([[seconds(function) for function in functions] for _ in range(runs + 1)][1:], axis=0)


def stream(frames, channels):
    return daemon.vibration(frames, channels).astype(float)


def tracker_after(samples, memory=30.0, **settings):
    tracker = spectrad.Tracker(RATE, samples.shape[1], memory, **settings)
    tracker.update(samples)
    return tracker


def scipy_csd(samples):
    """All pairs in one broadcast call, which is several times faster than a call for each."""
    return signal.csd(samples.T[None], samples.T[:, None], RATE, nperseg=SEGMENT)


def batched_welch(samples):
    segments = sliding_window_view(samples.T.copy(), SEGMENT, axis=1)[:, :: SEGMENT // 2]
    spectra = np.ascontiguousarray(fft.rfft(segments * HANN).transpose(2, 0, 1))
    return spectra @ spectra.conj().mT


def rate_row(work, ours, name, theirs, least):
    figures = (f"{FRAMES / taken / 1e6:.3g} M frames/s" for taken in (ours, theirs))
    target = verdict(f"{least} ×", theirs / ours >= least) if least else "1 × is the aim"
    return Row(work, next(figures), f"{next(figures)}, {name}", f"{theirs / ours:.2g} ×", target)


def time_row(work, ours, name, theirs, least):
    peer, target = f"{theirs * 1e3:,.1f} ms, {name}", verdict(f"{least} ×", theirs / ours >= least)
    return Row(work, f"{ours * 1e3:.1f} ms", peer, f"{theirs / ours:.1f} ×", target)


def large_blocks():
    samples = stream(FRAMES, 4)
    tracker, blocks = tracker_after(samples), np.split(samples, FRAMES // 8192)
    ours, csd, batched = medians(
        *(
            lambda take=take: [take(block) for block in blocks]
            for take in (tracker.update, scipy_csd, batched_welch)
        )
    )
    yield rate_row("`update`, 4 channels, 8,192 frames a block", ours, "`scipy.signal.csd`", csd, 4)
    yield rate_row("The same", ours, "a hand-batched rfft Welch matrix", batched, None)


def small_blocks():
    samples = stream(FRAMES, 4)
    tracker, blocks = tracker_after(samples), np.split(samples, FRAMES // 32)
    warnings.filterwarnings("ignore", "WindowSettings.axis")  # ezmsg's own call raises it
    live = spectrogram(
        SEGMENT / RATE,
        SEGMENT / 2 / RATE,
        window=WindowFunction.HANNING,
        transform=SpectralTransform.REL_POWER,
    )
    messages = [
        AxisArray(block, ["time", "ch"], {"time": AxisArray.TimeAxis(RATE, 32 * k / RATE)})
        for k, block in enumerate(blocks)
    ]
    ours, theirs = medians(
        lambda: [tracker.update(block) for block in blocks], lambda: [live(one) for one in messages], runs=7
    )
    yield rate_row("`update`, 4 channels, 32 frames a block", ours, "`ezmsg-sigproc`", theirs, 3)


def approximate():
    """Each problem has a new bank, so that nothing is cached."""
    rng, times = np.random.default_rng(0), []
    for _ in range(5):
        pairs = rng.uniform(0.5, 0.9) * np.exp(1j * np.pi * np.arange(1, 5) / 5)
        A, B = problems.shared_bank([0, *problems.with_conjugates(pairs)], 2)
        sigma = problems.state_covariance(A, B, problems.random_factor(rng, 8, 2, colour=1.0))
        solve = partial(spectrad.approximate, A, B, sigma, sigma[:2, :2])
        times.append([seconds(solve), seconds(partial(solve, solver="riccati"))])
    ours, theirs = np.median(times, axis=0)
    yield time_row("A cold `approximate`, 2 channels, 9 poles", ours, '`solver="riccati"`', theirs, 30)


def solve_times(samples, runs, **settings):
    """Warm, a second of frames after the last solve; cold, on a new Tracker with the same frames."""
    tracker, times = tracker_after(samples[:FRAMES], **settings), []
    tracker.solve()
    for block in np.split(samples[FRAMES : FRAMES + runs * 1000], runs):
        tracker.update(block)
        fresh = tracker_after(samples[: tracker.frames], **settings)
        times.append([seconds(tracker.solve), seconds(fresh.solve)])
    return np.median(times, axis=0)


def warm_solve():
    signals = {
        "a line and a resonance": stream(2 * FRAMES, 4),
        "white noise": np.random.default_rng(0).standard_normal((2 * FRAMES, 4)),
    }
    for name, samples in signals.items():
        (warm, cold), (csd,) = solve_times(samples, 25), medians(lambda s=samples: scipy_csd(s[:FRAMES]))
        yield time_row(f"A warm `solve`, 4 channels, {name}", warm, "a cold one", cold, 2)
        yield time_row("The same", warm, "`scipy.signal.csd` on 65,536 frames", csd, 1)


def growth():
    block = stream(8192, 4)

    def follow(blocks, memory):
        tracker = spectrad.Tracker(RATE, 4, memory)
        for _ in range(blocks):
            tracker.update(block)
        tracker.solve()
        return tracker

    def held(*case):
        tracemalloc.start()
        _alive = follow(*case)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    base = 100, 30.0
    for what, case in [("frames", (1000, 30.0)), ("memory length", (100, 300.0))]:
        before, after = medians(lambda: follow(*base), lambda case=case: follow(*case), runs=5)
        small, large = held(*base), held(*case)
        cells = (f"{taken:.2f} s, {size / 1e6:.1f} MB" for taken, size in ((after, large), (before, small)))
        met = after / before <= 10 and large <= 1.1 * small
        ratios = f"{after / before:.1f} ×, {large / small:.1f} ×"
        yield Row(
            f"A Tracker, ten times the {what}", *cells, ratios, verdict("linear time, same memory", met)
        )


def solve_cost():
    counts, samples = (9, 17, 33, 65), stream(FRAMES + 3000, 16)
    print("\n| Channels | Default bank |", *(f"{count} poles |" for count in counts))
    print("|---" * (2 + len(counts)) + "|")
    banks = [[0, *problems.with_conjugates(0.95 * np.exp(1j * np.linspace(0.2, 2, n // 2)))] for n in counts]
    for channels in (1, 2, 4, 8, 16):
        times = (solve_times(samples[:, :channels], 3, poles=poles)[0] for poles in [None, *banks])
        print(f"| {channels} |", *(f"{taken * 1e3:,.0f} ms |" for taken in times), flush=True)


def main():
    library = {rows.__name__: rows for rows in (large_blocks, small_blocks, approximate, warm_solve, growth)}
    known = [*library, *daemon.BENCHMARKS, "solve_cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}; default all")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is called {unknown.pop()}")
    with threadpool_limits(1):
        ours = chain.from_iterable(library[name]() for name in names if name in library)
        met = show(chain(ours, daemon.rows([name for name in names if name in daemon.BENCHMARKS])))
        if "solve_cost" in names:
            solve_cost()
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
