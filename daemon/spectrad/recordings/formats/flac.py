"""FLAC files. Samples stay in counts, so a file gives the spectrum of the WAV file that it was made from."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import soundfile

from spectrad.errors import InputError
from spectrad.recordings.formats.wav import audio_columns
from spectrad.recordings.table import Chunk, SampleTable, row_ranges

_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


def read(path: Path) -> SampleTable:
    info = soundfile.info(path)
    if info.format != "FLAC":
        raise InputError(f"the file is named as FLAC, but holds {info.format_info}")
    spare_bits = 32 - _BITS[info.subtype]

    def chunks(_: Collection[int]) -> Iterator[Chunk]:
        with soundfile.SoundFile(path) as file:
            for low, high in row_ranges(info.frames, 4 * info.channels):
                values = file.read(high - low, "int32", always_2d=True)
                if len(values) < high - low:
                    raise InputError(f"the FLAC file is cut short at frame {low + len(values)}")
                yield Chunk(values >> spare_bits, np.arange(low, high), high / info.frames)

    rate = float(info.samplerate)
    return SampleTable(
        audio_columns(info.channels), chunks, "signals", rate, "the FLAC header", is_encoded=True
    )
