"""What can be checked without a container engine, Grafana or Kubernetes."""

import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import yaml

from spectrad.service.config import load_config
from spectrad.service.web.server import WebServer
from tests.deploy.tools import DEPLOY, ROOT, read_yaml
from tests.programs import program
from tests.service.web.fakes import FakeSource

UNIT = (DEPLOY / "systemd/spectrad.service").read_text()
DOCKERFILE = (DEPLOY / "container/Dockerfile").read_text().replace("\\\n", "")


def ports(config):
    return [int(address.rpartition(":")[2]) for address in (*config.listen, config.publish, config.http)]


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def test_systemd_accepts_the_unit_and_rates_it_hardened(tmp_path):
    unit = tmp_path / "spectrad.service"
    unit.write_text(UNIT.replace("/opt/spectrad/bin/spectrad", sys.executable))
    analyze = program("systemd-analyze")
    verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    # It exits with 0 even after ignoring a wrong value.
    assert verdict.returncode == 0 and "spectrad" not in verdict.stdout + verdict.stderr, verdict.stderr
    exposure = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=20", unit], capture_output=True
    )
    assert exposure.returncode == 0, exposure.stdout.decode()


def test_the_image_copies_what_exists_and_runs_unprivileged():
    admitted = re.findall(r"^!(.*)", (DEPLOY / "container/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = [path for line in instructions("COPY") if "--from" not in line for path in line.split()[:-1]]
    assert sorted(copied) == sorted(admitted)
    assert all((ROOT / path).exists() for path in copied)
    assert int(instructions("USER")[-1]) > 0
    config = load_config(DEPLOY / "container/spectrad.toml")
    assert list(map(int, instructions("EXPOSE")[0].split())) == ports(config)
    assert instructions("VOLUME") == [str(config.state_dir)]


@pytest.mark.parametrize(("trouble", "status"), [(None, 0), ("the solvers are stuck", 1)])
def test_the_images_health_check(trouble, status):
    source = FakeSource()
    source.trouble = trouble
    server = WebServer(("127.0.0.1", 0), source)
    server.start()
    try:
        check = (
            instructions("HEALTHCHECK")[0].partition("CMD")[2].replace("9410", server.url.rpartition(":")[2])
        )
        assert subprocess.run([sys.executable, *json.loads(check)[1:]]).returncode == status
    finally:
        server.close()


def test_the_compose_services_find_their_files_and_each_other():
    compose = read_yaml("container/compose.yaml")
    mounts = {}
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
            assert source in compose["volumes"] or (DEPLOY / "container" / source).exists()
            mounts[target] = DEPLOY / "container" / source
    served = [
        f"{name}:{port.split(':')[2]}"
        for name, service in compose["services"].items()
        for port in service["ports"]
    ]
    assert read_yaml("container/targets.yml")[0]["targets"][0] in served
    assert read_yaml("container/alertmanagers.yml")[0]["targets"][0] in served
    assert read_yaml("grafana/provisioning/datasources/prometheus.yml")["datasources"][0]["url"][7:] in served
    provider = read_yaml("grafana/provisioning/dashboards/spectrad.yml")["providers"][0]
    assert (mounts[provider["options"]["path"]] / "spectrad.json").is_file()


def test_the_kuberay_manifest_agrees_with_itself(tmp_path):
    objects = {item["kind"]: item for item in yaml.safe_load_all((DEPLOY / "ray/kuberay.yaml").read_text())}
    (tmp_path / "spectrad.toml").write_text(text := objects["ConfigMap"]["data"]["spectrad.toml"])
    config = load_config(tmp_path / "spectrad.toml")
    job = objects["RayJob"]["spec"]
    assert job["rayClusterSpec"]["authOptions"] == {"mode": "token"}  # Ray does not start without one
    head, workers = job["rayClusterSpec"]["headGroupSpec"], job["rayClusterSpec"]["workerGroupSpecs"][0]
    assert [port["port"] for port in objects["Service"]["spec"]["ports"]] == ports(config)
    assert objects["Service"]["spec"]["selector"] == head["template"]["metadata"]["labels"]
    for group in (head, workers):
        (container,) = group["template"]["spec"]["containers"]
        paths = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
        assert paths["state"] == tomllib.loads(text)["state_dir"]
        assert shlex.split(job["entrypoint"]) == ["spectrad", "cluster", f"{paths['config']}/spectrad.toml"]
        assert {"name": "RAY_USAGE_STATS_ENABLED", "value": "0"} in container["env"]


def test_the_unit_checks_what_it_runs_and_restarts_after_any_status():
    keys = dict(re.findall(r"^(\w+)=(.*)", UNIT, re.MULTILINE))
    assert keys["ExecCondition"] == keys["ExecStart"].replace(" run ", " check ")
    assert (keys["Restart"], keys["StartLimitIntervalSec"]) == ("always", "0")
    assert "RestartPreventExitStatus" not in keys
