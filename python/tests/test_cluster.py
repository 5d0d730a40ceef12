import os
import subprocess

import pytest

import vecjoin


@pytest.fixture
def scheduler():
    command = os.environ.get("VECJOIN_COMMAND")
    if not command:
        pytest.skip("VECJOIN_COMMAND must name a vecjoin that was built with clusters, as this package must be")
    nodes = [subprocess.Popen([command, "scheduler", "--port", "0"], stderr=subprocess.PIPE, text=True)]
    try:
        address = nodes[0].stderr.readline().split()[-1]
        nodes.append(subprocess.Popen([command, "executor", "--scheduler", address], stderr=subprocess.DEVNULL))
        assert "Executors: 1\n" in nodes[0].stderr
        yield address
    finally:
        for node in reversed(nodes):
            node.terminate()
            node.communicate()


def test_a_cluster_gives_the_same_rows(scheduler, root, tmp_path):
    path = root / "sql-examples/data/tickets.parquet"
    alone = vecjoin.dedup(path, 0.2, metric="cosine").to_arrow()
    assert vecjoin.dedup(path, 0.2, metric="cosine", cluster=scheduler, cluster_temp=tmp_path).to_arrow() == alone
    session = vecjoin.Session(cluster=scheduler, cluster_temp=tmp_path)
    session.register("t", path)
    assert "tasks=1" in str(session.sql("EXPLAIN ANALYZE SELECT * FROM vector_groups('t', 0.2)").to_arrow().to_pylist())


def test_a_cluster_that_cannot_be_used_says_why():
    with pytest.raises(ValueError, match="address is like|built without clusters"):
        vecjoin.Session(cluster="no such/thing")
