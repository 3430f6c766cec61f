import subprocess
import sys

import pytest

from spectrad.service.config import load_config
from tests.cluster.running import cluster_command


def test_without_ray_one_line_names_the_extra(tmp_path):
    without_ray = "import sys; sys.modules['ray'] = None; from spectrad.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", without_ray, *cluster_command(tmp_path, "")[-2:]]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "[cluster]" in result.stderr


@pytest.mark.parametrize(("line", "complaint"), [("shard = 2", "'shards'"), ("shards = 0", "cluster.shards")])
def test_a_wrong_cluster_table_is_named(tmp_path, line, complaint):
    with pytest.raises(ValueError, match=complaint):
        load_config(cluster_command(tmp_path, f"[cluster]\n{line}")[-1])


def test_the_single_daemon_does_not_import_ray():
    code = "import sys, spectrad.cli.cluster, spectrad.service.daemon; sys.exit('ray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
