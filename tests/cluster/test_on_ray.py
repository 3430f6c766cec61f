import sys

import pytest

from tests.cluster.namespace import run_isolated


@pytest.mark.cluster
@pytest.mark.timeout(420)
def test_scenarios_on_a_real_cluster(tmp_path):
    command = [sys.executable, "-m", "pytest", "-x", "--timeout=300", f"--basetemp={tmp_path}"]
    result = run_isolated([*command, "tests/cluster/scenarios.py"], timeout=400)
    assert result.returncode == 0, result.stdout + result.stderr
