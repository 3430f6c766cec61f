"""Running `spectrad` and the manual's examples as a user does."""

import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@contextmanager
def running(*arguments, **options):
    """Python with these arguments, ended on the way out."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def replaying(*arguments):
    """A `spectrad replay` on a free port, and its endpoint."""
    with running("-m", "spectrad", "replay", *arguments, "--publish", "tcp://127.0.0.1:*") as process:
        said = ""
        while not (endpoint := re.search(r"tcp://\S+", said)):
            line = process.stderr.readline()
            assert line, said
            said += line
        yield process, endpoint[0]
