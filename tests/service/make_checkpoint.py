"""Made the format-1 fixture: `python -m tests.service.make_checkpoint`.

The fixture stands for the files on users' disks. Once a format is released, never make its fixture again.
"""

import tomllib
from pathlib import Path

from spectrad.service.analysis import analyse
from spectrad.service.checkpoint_format import encode_checkpoint
from spectrad.service.config import load_config
from spectrad.service.logs import Throttle
from spectrad.service.stream import Stream, message_format
from spectrad.wire.samples import Samples
from tests.service.harness import RATE, tone

FIXTURE = Path(__file__).with_name("format-1.checkpoint")
CONFIG = "bands = [[40, 60]]\nbaseline = 1\npoints = 129"
FRAMES = 6000


def state():
    """Two channels with a unit sine at 50 Hz, solved once, with a baseline, last heard long ago."""
    config = load_config(None, tomllib.loads(CONFIG)).for_stream("pump")
    samples = Samples(tone(50, FRAMES, channels=2), RATE, 0, None, ("x", "y"))
    stream = Stream("pump", config, message_format(samples, config), Throttle(), 0.0)
    stream.take(samples, 1, 0.0)
    turn = stream.start_turn()
    stream.finish_turn(turn, analyse(turn.job))
    return stream.export() | {"heard_at": 1.7e9}


if __name__ == "__main__":
    FIXTURE.write_bytes(encode_checkpoint(state()))
