import json
import re
import subprocess

import numpy as np
import pytest

from tests.deploy.tools import DEPLOY, prometheus, read_yaml
from tests.programs import program
from tests.service.harness import Service, eventually, tone

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/spectrad.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
RULES = read_yaml("prometheus/alerts.yml")["groups"][0]["rules"]
CONFIG = """
interval = 0.1
workers = 0
baseline = 1
stale_after = 600
bands = [{name = "shaft", low = 40, high = 60, focus = false}]
pairs = [[0, 1]]
"""


@pytest.mark.parametrize(
    "arguments",
    ["check config prometheus/prometheus.yml ray/prometheus.yml", "test rules prometheus/alerts.test.yml"],
)
def test_promtool_is_content(arguments):
    result = subprocess.run(
        [program("promtool"), *arguments.split()], cwd=DEPLOY, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case():
    cases = read_yaml("prometheus/alerts.test.yml")["tests"]
    fired = {check["alertname"] for case in cases for check in case["alert_rule_test"] if check["exp_alerts"]}
    assert fired == {rule["alert"] for rule in RULES}


def test_prometheus_scrapes_the_daemon_and_answers_every_dashboard_query(tmp_path):
    program("prometheus")
    with (
        Service(tmp_path, config=CONFIG) as service,
        prometheus(tmp_path, "prometheus/prometheus.yml", service.http.removeprefix("http://")) as query,
    ):
        sensor = service.sensor()
        sensor.play("pump", tone(50, 4000, channels=2))
        (rms,) = eventually(lambda: query('spectrad_rms{job="spectrad", stream="pump", channel="0"}'))
        assert float(rms["value"][1]) == pytest.approx(np.sqrt(0.5 + 0.1**2), rel=0.05)

        for expression in QUERIES:
            filled = expression.replace("$__rate_interval", "1m").replace("$stream", ".*")
            eventually(lambda filled=filled: query(filled), filled)
        uses = [variable["query"] for variable in DASHBOARD["templating"]["list"]] + [
            r["expr"] for r in RULES
        ]
        # The cluster's own test looks for the metrics of its front.
        for metric in set(re.findall(r"spectrad_(?!shard_)\w+", " ".join(QUERIES + uses))):
            assert query(metric), metric
