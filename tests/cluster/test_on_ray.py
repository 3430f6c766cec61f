import sys

import pytest

from tests.cluster.namespace import run_isolated


@pytest.mark.cluster
@pytest.mark.timeout(420)
def test_scenarios_on_a_real_cluster(tmp_path, pytestconfig, capsys):
    if "cluster" not in pytestconfig.getoption("markexpr"):
        pytest.skip("it needs Ray, a network namespace and two minutes; ask for it with `-m cluster`")
    command = [sys.executable, "-m", "pytest", "-xqs", "--timeout=300", f"--basetemp={tmp_path}"]
    result = run_isolated([*command, "tests/cluster/scenarios.py"], timeout=400)
    assert result.returncode == 0, result.stdout + result.stderr
    with capsys.disabled():
        print(f"\n{result.stdout}")
