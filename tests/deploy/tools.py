"""The deployment files, and the real programs that read them."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

import yaml

from tests.programs import program
from tests.service.harness import eventually, free_endpoint
from tests.service.web.fakes import fetch

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


@contextmanager
def prometheus(folder, config, address):
    """Runs deploy/CONFIG, faster and with `address` as the daemon's. Yields a function that asks a query."""
    shutil.copytree(DEPLOY, folder / "deploy")
    for file in (folder / "deploy").rglob("*.yml"):
        text = file.read_text().replace("15s", "250ms")
        file.write_text(text.replace("127.0.0.1:9410", address).replace("spectrad:9410", address))
    listen = free_endpoint().removeprefix("tcp://")
    flags = [f"--config.file={folder / 'deploy' / config}", f"--storage.tsdb.path={folder / 'tsdb'}"]

    def is_ready():
        assert process.poll() is None, (folder / "prometheus.log").read_text()
        try:
            return fetch(f"http://{listen}/-/ready").status == 200
        except ConnectionError:
            return False

    def query(expression):
        answer = json.loads(fetch(f"http://{listen}/api/v1/query?{urlencode({'query': expression})}").body)
        assert answer["status"] == "success", answer
        return answer["data"]["result"]

    with (folder / "prometheus.log").open("w") as log:
        process = subprocess.Popen(
            [program("prometheus"), *flags, f"--web.listen-address={listen}"], stderr=log
        )
    try:
        eventually(is_ready, "Prometheus")
        yield query
    finally:
        process.kill()
        process.wait()
