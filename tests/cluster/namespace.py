"""Ray reaches for the network by default, so it runs only where there is none.

`run_isolated` starts a command in a namespace with just a loopback. `offline_ray` is for use in there.
"""

import os
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

from tests.programs import program, unavailable

ROOT = Path(__file__).resolve().parents[2]


def run_isolated(command, timeout):
    if find_spec("ray") is None:
        unavailable("Ray is not installed; it comes with the extra `cluster`")
    # With process IDs of its own, the namespace cannot see another cluster and leaves nothing running.
    flags = ["-n", "--pid", "--mount-proc", "--kill-child", *(["-r"] if os.geteuid() else [])]
    isolated = [program("unshare"), *flags, "sh", "-c", f'{program("ip")} link set lo up && "$@"; exit', "-"]
    probe = subprocess.run([*isolated, "true"], capture_output=True, text=True)
    if probe.returncode:
        unavailable(f"cannot make a network namespace: {probe.stderr.strip()}")
    return subprocess.run([*isolated, *command], cwd=ROOT, capture_output=True, text=True, timeout=timeout)


class _Reports(BaseHTTPRequestHandler):
    """Ray sends one usage report even when reporting is off."""

    def do_POST(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def offline_ray():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Ray may run only under run_isolated"
    # A short path: Ray's socket files go under it.
    scratch = tempfile.TemporaryDirectory(prefix="ray", dir="/tmp", ignore_cleanup_errors=True)
    with scratch as home, HTTPServer(("127.0.0.1", 0), _Reports) as reports:
        threading.Thread(target=reports.serve_forever, daemon=True).start()
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # or it asks cloud metadata addresses
        settings = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_ADDRESS": "",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{reports.server_port}/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        with mock.patch.dict(os.environ, settings):
            yield
        reports.shutdown()


@contextmanager
def ray_cluster(workers):
    """A head that offers no CPU, and worker nodes. Call under `offline_ray`."""
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        cluster.add_node(num_cpus=0, node_ip_address="127.0.0.1", include_dashboard=False)
        for _ in range(workers):
            cluster.add_node(num_cpus=1, node_ip_address="127.0.0.1")
        yield cluster
    finally:
        cluster.shutdown()
