"""An upgrade on measured recordings: `python -m tests.release.upgrade RELEASE`, a checkout of release 1.

That release learns a baseline from the first half of each recording, and stops. This one resumes from its
state directory, and is given the second half, and then the whole recording twice more.
A recording need not be steady, so each release also plays the same samples from the start, for comparison.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from spectrad.recordings.recording import open_recording
from tests.benchmarks.restarts import RECORDINGS
from tests.service.harness import Service

OPTIONS = RECORDINGS | {
    "inner-race.mat": {"rate": 12_000},
    "strain.hdf5": {},
    "mains.wav": {},
    "bridge.mat": {"rate": 15},
}
STEPS = 12  # spectra in one recording


def play(service, blocks, rate, steps):
    """The drift score and the changes after each block."""
    sensor, size = service.sensor(), len(blocks[0])
    for step in steps:
        # The index jumps where the recording begins again, since a splice would be a real change.
        sensor.send("s", blocks[step % STEPS], index=step * size + step // STEPS * size, rate=rate)
        message = service.spectrum("s", (step + 1) * size)
        yield service.metric("drift_score"), message.get("changes")


def upgrade(data, rate, release, scratch):
    blocks = np.split(data[: len(data) // STEPS * STEPS], STEPS)
    seconds = len(data) / rate
    config = (
        f"workers = 0\ninterval = 0.02\nmemory = {seconds / 6}\nbaseline = {seconds / 2.2}\nstate_dir = 's'"
    )
    released, later = os.environ | {"PYTHONPATH": str(release / "daemon")}, range(STEPS // 2, 3 * STEPS)

    def unbroken(name, env):
        with Service(scratch / name, config=config, env=env) as service:
            return zip(*list(play(service, blocks, rate, range(later.stop)))[later.start :], strict=True)

    with Service(scratch, config=config, env=released) as old:
        list(play(old, blocks, rate, range(later.start)))
        learned = old.metric("baseline_timestamp_seconds")
        assert learned and old.stop() == 0
    with Service(scratch, config=config) as new:
        after, changes = zip(*play(new, blocks, rate, later), strict=True)
        kept = new.metric("baseline_timestamp_seconds") == learned
    (before, absent), (_, own_changes) = unbroken("old", released), unbroken("own", None)
    assert absent[0] is None, "RELEASE is not release 1"
    counts = (f"{sum(map(bool, each))} of {len(each)}" for each in (changes, own_changes))
    return " | ".join([str(kept), f"{max(before):.2f}", f"{max(after):.2f}", *counts])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("names", nargs="*", default=OPTIONS, metavar="NAME")
    parser.add_argument("--recordings", type=Path, default=Path("../shared/recordings"))
    args = parser.parse_args()
    drifts, changes = "Largest drift, release 1 | Upgraded", "Spectra with a change | With a new baseline"
    print(f"| Recording | Baseline kept | {drifts} | {changes} |\n|{'---|' * 6}")
    for name in args.names:
        recording = open_recording(args.recordings / name, **OPTIONS[name])
        with tempfile.TemporaryDirectory() as scratch:
            data = np.concatenate([piece.data for piece in recording.pieces()])
            print(f"| {name} | {upgrade(data, recording.rate, args.release, Path(scratch))} |", flush=True)


if __name__ == "__main__":
    main()
