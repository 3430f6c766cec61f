"""Exit statuses, users' text on the terminal, and the limits of memory."""

import errno
import os
import resource
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

from spectrad.cli import main
from tests.cli.commands import DOCS, running

ESCAPE = "\x1b[2J"


def fail_with(monkeypatch, error):
    def solve(_):
        raise error

    monkeypatch.setattr("spectrad.estimation.tracker.Tracker.solve", solve)


@pytest.mark.parametrize("flags", [[], ["--every", "2"]])
@pytest.mark.parametrize("kind", [ValueError, np.linalg.LinAlgError, KeyError])
def test_a_fault_of_our_own_is_not_blamed_on_the_call(pump, capsys, monkeypatch, kind, flags):
    fail_with(monkeypatch, kind(f"cannot reshape {ESCAPE}"))
    assert main(["estimate", "pump.csv", *flags]) == 1
    said = capsys.readouterr().err
    assert "internal error" in said and "Traceback" in said and ESCAPE not in said


@pytest.mark.parametrize(
    ("error", "cause"), [(MemoryError(), "out of memory"), (OSError(errno.ENOSPC, "No space"), "No space")]
)
def test_a_lack_of_room_gets_one_line_and_status_1(pump, capsys, monkeypatch, error, cause):
    fail_with(monkeypatch, error)
    assert main(["estimate", "pump.csv"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.slow
def test_a_busy_port_gets_status_2():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        endpoint = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        free = ["--listen", "tcp://127.0.0.1:*", "--http", "127.0.0.1:0"]
        with running("-m", "spectrad", "run", *free, "--publish", endpoint) as process:
            assert process.wait(60) == 2 and endpoint in process.stderr.read()


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        ("--band 40:60", 0),
        ("--every 2", 0),
        ("--csv", 0),
        ("--json", 0),
        ("--columns z", 2),
        ("--groups z", 2),
    ],
)
def test_an_escape_in_a_name_does_not_reach_the_terminal(pump, capsys, flags, status):
    Path("pump.csv").write_text(Path("pump.csv").read_text().replace("x", f"x{ESCAPE}", 1))
    assert main(["estimate", "pump.csv", "--unit", ESCAPE, *flags.split()]) == status
    said = "".join(capsys.readouterr())
    assert "\x1b" not in said and (status or r"x\x1b[2J" in said)


def test_a_name_that_the_terminal_cannot_encode_is_spelled_out(pump):
    np.savetxt("a.csv", pump, delimiter=",", header="Δp,y", comments="", encoding="utf-8")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    with running("-m", "spectrad", "estimate", "a.csv", "--rate", 1000, env=ascii_only) as process:
        name, freq, *_ = process.stdout.read().splitlines()[1].split()
        assert (process.wait(60), name, float(freq)) == (0, r"\u0394p", pytest.approx(50, abs=0.2))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
@pytest.mark.parametrize(("channels", "bands", "cause"), [(600, 0, "600 channels"), (1, 200, "bands")])
def test_what_cannot_fit_under_a_cap_is_refused_with_its_limit(tmp_path, channels, bands, cause):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(700, channels)))
    flags = [f"--band={2 * k + 1}:{2 * k + 2}" for k in range(bands)]

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    with running(
        "-m", "spectrad", "estimate", tmp_path / "a.npy", "--rate=1000", *flags, preexec_fn=cap
    ) as process:
        (line,) = process.stderr.read().splitlines()
        assert process.wait(60) == 2 and cause in line and "Limits in docs/commands.md" in line
    assert "## Limits" in (DOCS / "commands.md").read_text()
