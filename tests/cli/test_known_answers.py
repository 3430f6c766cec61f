"""Measured recordings, whose answers were confirmed with long Welch averages, by both roads."""

import json
import re
from dataclasses import dataclass, field

import numpy as np
import pytest

from spectrad.cli import main
from spectrad.cli.options import band
from tests.service.harness import Embedded


@dataclass
class Case:
    frames: int
    lines: list  # channel, and the lowest and highest frequency of a peak that must be there
    band: list = field(default_factory=list)
    reading: list = field(default_factory=list)


CASES = {
    "bearing.txt": Case(20_480, [(1, 1007.3, 1010.3)], ["--band", "900:1100"], ["--rate", "20480"]),
    "eeg.txt": Case(
        12_735, [(k, *span) for k in (6, 7) for span in [(59.8, 60.1), (119.7, 120.1), (10.8, 12)]]
    ),
    "power.csv": Case(8000, [(0, 59.5, 60.5), (0, 297, 303), (0, 416, 424)], ["--band", "20:500"]),
    "slab.csv": Case(25_291, [(2, 17, 18.2), (2, 56, 60)]),
    "radio.wav": Case(
        489_538, [(k, *span) for k in (0, 1) for span in [(30, 30.5), (1021, 1027)]], ["--band", "10:60"]
    ),
}


def output_of(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def csd_at(message, freq):
    csd = np.array(message["csd"]["real"]) + 1j * np.array(message["csd"]["imag"])
    return csd[abs(np.array(message["freq"]) - freq).argmin()]


@pytest.mark.parametrize("name", CASES)
def test_replay_run_and_watch_show_the_known_answer_and_estimate_agrees(recordings, capsys, name):
    case, path = CASES[name], recordings / name
    with Embedded(bands=[band(text) for text in case.band[1:]], interval=0.2) as service:
        output_of(capsys, "replay", path, *case.reading, "--speed", 0, "--to", service.listen)
        service.spectrum(path.stem, case.frames)
        line = output_of(capsys, "watch", service.publish, "--count", 1)
        live = json.loads(output_of(capsys, "watch", service.publish, "--count", 1, "--json"))
    whole = json.loads(output_of(capsys, "estimate", path, *case.reading, *case.band, "--json"))

    for channel, low, high in case.lines:
        shown = re.search(rf"\| {re.escape(live['channels'][channel])}: (.*?) Hz", line)
        assert shown and any(low <= float(freq) <= high for freq in shown[1].split(", ")), line
    for message in (live, whole):
        assert (message["frames"], message["status"]) == (case.frames, "ok")
        for channel, low, high in case.lines:
            found = [peak["freq"] for peak in message["peaks"] if peak["channel"] == channel]
            assert any(low <= freq <= high for freq in found), (channel, low, high, found)
        if name == "power.csv":
            assert np.angle(csd_at(message, 60)[1:3, 0], deg=True) == pytest.approx([-119.5, 119.6], abs=0.5)
        if name == "radio.wav":
            csd = csd_at(message, 30.25)
            assert abs(csd[0, 1]) ** 2 / (csd[0, 0] * csd[1, 1]).real == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "lines", "tolerance"),
    [
        ("bridge.mat", "", [0.2046, 0.3189, 0.4391, 0.5852, 0.8643, 1.194], 0.025),
        ("inner-race.mat", "--rate 12000 --band 25:35 --band 150:170", [29.93, 161.7], 0.003),
        ("strain.hdf5", "--band 34:38 --band 325:340 --band 1080:1090", [35.9, 36.7, 331.9, 1083.7], 0.003),
    ],
)
def test_files_of_arrays_give_their_known_answers(recordings, capsys, name, flags, lines, tolerance):
    message = json.loads(output_of(capsys, "estimate", recordings / name, *flags.split(), "--json"))
    found = np.array([peak["freq"] for peak in message["peaks"]])
    assert message["status"] == "ok"
    assert [found[abs(found - line).argmin()] for line in lines] == pytest.approx(lines, rel=tolerance)
