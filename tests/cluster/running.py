"""A real `spectrad cluster`, with the methods of the single daemon's harness."""

import json
import re
import subprocess
import sys

from prometheus_client.parser import text_string_to_metric_families

from tests.service.harness import ANY_PORT, Service, eventually
from tests.service.web.fakes import fetch


def cluster_command(folder, config):
    folder.mkdir(parents=True, exist_ok=True)
    endpoints = f'listen = "{ANY_PORT}"\npublish = "{ANY_PORT}"\nhttp = "127.0.0.1:0"\n'
    (folder / "cluster.toml").write_text(endpoints + config)
    return [sys.executable, "-m", "spectrad", "cluster", str(folder / "cluster.toml")]


class Sharded(Service):
    def __init__(self, folder, config):
        command = cluster_command(folder, config)
        self._peers, self._log = [], folder / "cluster.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stderr=log)
        eventually(lambda: "serving the" in self.log() or self.process.poll() is not None, self.log, 90)
        assert self.process.poll() is None, self.log()
        self.listen, self.publish = self._address("samples"), self._address("spectra")
        self.http = self._address("page and metrics")

    def json(self, path):
        return json.loads(self.request(path)[1])

    def processes(self):
        """Each shard's latest process ID."""
        return {
            int(shard): int(pid) for shard, pid in re.findall(r"shard (\d+) is up: process (\d+)", self.log())
        }

    def discovered(self, metric):
        """A per-stream metric, scraped from every target that Prometheus would discover."""
        return {
            sample.labels["stream"]: sample.value
            for group in self.json("/api/shards")
            for family in text_string_to_metric_families(
                fetch(f"http://{group['targets'][0]}/metrics").body.decode()
            )
            for sample in family.samples
            if sample.name == metric
        }
