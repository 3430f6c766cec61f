"""What `spectrad estimate` says of peaks, bands, units and groups."""

import json
import re

import numpy as np
import pytest

from spectrad.cli import main


def output(capsys, arguments):
    assert main(["estimate", *arguments.split()]) == 0
    return capsys.readouterr().out


def tables(text):
    """Each table's rows, by column title."""
    split = ([re.split(r"\s{3,}", line) for line in table.splitlines()] for table in text.split("\n\n"))
    return [[dict(zip(header, row, strict=False)) for row in rows] for header, *rows in split]


def test_peaks_that_are_not_listed_are_counted(tmp_path, capsys):
    time = np.arange(8000)[:, None] / 1000
    lines = np.sin(2 * np.pi * time * np.arange(50, 500, 50)) @ np.arange(9, 0, -1)
    np.save(tmp_path / "gear.npy", lines + 0.1 * np.random.default_rng(0).normal(size=8000))
    for flag, listed in [("", 6), ("--peaks 2", 2), ("--peaks 0", 0)]:
        *rows, more = output(capsys, f"{tmp_path}/gear.npy --rate 1000 {flag}").splitlines()
        assert [round(float(row.split()[1])) for row in rows[1:]] == list(range(50, 500, 50))[:listed]
        assert more == f"more peaks: {9 - listed} on 0; --peaks 9 lists them all"
    (peaks,) = tables(output(capsys, f"{tmp_path}/gear.npy --rate 1000 --peaks 9"))
    assert len(peaks) == 9


def test_bands_are_scaled_and_carry_the_unit(pump, capsys):
    peaks, (x, y) = tables(output(capsys, "pump.csv --band 45:55 --scale 0.1 --unit V"))
    assert float(peaks[0]["power (V^2)"]) == pytest.approx(50, rel=0.05)
    assert float(x["power (V^2)"]) == pytest.approx(50, rel=0.05)
    assert float(x["RMS (V)"]) == pytest.approx(10 / np.sqrt(2), rel=0.03)
    assert (x["band (Hz)"], float(x["peak (Hz)"]), y["peak (Hz)"]) == (
        "45:55",
        pytest.approx(50, abs=0.1),
        "-",
    )


def test_channels_of_different_units_get_a_column_for_them(pump, capsys):
    ((x, y),) = tables(output(capsys, "pump.csv --unit V,A --scale -1,100"))
    assert (x["unit"], y["unit"]) == ("V", "A")
    assert [float(row["power (unit^2)"]) for row in (x, y)] == pytest.approx([5000, 0.5], rel=0.1)


@pytest.mark.parametrize(
    ("flags", "units"),
    [
        ("", ["g", "mV"]),
        ("--unit ,V", ["g", "V"]),
        ("--scale 2,-1", ["", "mV"]),
        ("--scale 2 --unit N", ["N", "N"]),
    ],
)
def test_a_file_s_units_hold_until_they_are_replaced_or_scaled(pump, capsys, flags, units):
    np.savetxt("stated.csv", pump[:200], delimiter=",", header="x (g),y (mV)", comments="")
    assert json.loads(output(capsys, f"stated.csv --rate 1000 --json {flags}"))["units"] == units


@pytest.mark.parametrize("flags", ["--groups a,c --groups b", "--groups a,c;b", "--groups 0,2"])
def test_groups_decide_which_channels_have_cross_spectra(tmp_path, capsys, flags):
    samples = np.random.default_rng(0).normal(size=(300, 3))
    np.savetxt(tmp_path / "a.csv", samples, delimiter=",", header="a,b,c", comments="")
    assert json.loads(output(capsys, f"{tmp_path}/a.csv --rate 10 --json {flags}"))["groups"] == [[0, 2], [1]]
