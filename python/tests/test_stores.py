import os
import sys
import tempfile

import numpy as np
import pyarrow as pa
import pytest

import vecjoin

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork, flock and /dev/shm")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_forked_during_an_append_does_not_keep_the_lock(tmp_path):
    import fcntl

    table, session, children = pa.table({"v": [[1.0, 2.0]]}), vecjoin.Session(), []
    session.register("t", table)
    session.sql(f"COPY t TO '{tmp_path}/s' STORED AS VECTORS")
    wait, release = os.pipe()

    def batches():
        children.append(os.fork())
        if children == [0]:
            os.close(release)
            os.read(wait, 1)
            os._exit(0)
        yield from table.to_batches()

    session.register("more", pa.RecordBatchReader.from_batches(table.schema, batches()))
    try:
        session.sql(f"INSERT INTO '{tmp_path}/s' SELECT * FROM more")
        with open(tmp_path / "s" / "LOCK") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert session.sql(f"SELECT * FROM '{tmp_path}/s'").to_arrow().num_rows == 2
    finally:
        os.close(release)
        os.waitpid(children[0], 0)


def test_a_failed_append_spares_a_store_that_has_taken_the_place_of_its_own(tmp_path):
    table, session = pa.table({"v": [[1.0, 2.0]]}), vecjoin.Session()
    session.register("t", table)
    for name in ("s", "new"):
        session.sql(f"COPY t TO '{tmp_path}/{name}' STORED AS VECTORS")

    def batches():
        os.rename(tmp_path / "s", tmp_path / "old")
        os.rename(tmp_path / "new", tmp_path / "s")
        yield from pa.table({"v": [[1.0]]}).to_batches()

    session.register("more", pa.RecordBatchReader.from_batches(table.schema, batches()))
    with pytest.raises(ValueError, match="has 1 values"):
        session.sql(f"INSERT INTO '{tmp_path}/s' SELECT * FROM more")
    assert session.sql(f"SELECT * FROM '{tmp_path}/s'").to_arrow().to_pylist() == table.to_pylist()


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="there is no tmpfs to write to")
def test_a_store_and_temporary_files_work_on_tmpfs(tmp_path):
    rows = np.random.default_rng(0).normal(size=(30_000, 4)).repeat(16, axis=1).astype("f4")

    def pairs(folder):
        session = vecjoin.Session(memory_limit="8m", temp_dir=folder)
        session.register("t", rows)
        session.sql(f"COPY t TO '{folder}/s' STORED AS VECTORS")
        query = f"SELECT left_rowid, right_rowid FROM vector_self_join('{folder}/s', 0.3) ORDER BY 1, 2"
        return session.sql(query).to_arrow()

    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        found = pairs(folder)
    assert found.num_rows > 100 and found.equals(pairs(tmp_path))


@pytest.mark.parametrize("has_profile", [False, True])
def test_stores_and_parquet_on_s3(monkeypatch, tickets, tmp_path, has_profile):
    server = os.environ.get("VECJOIN_TEST_S3", "")
    if not server.startswith("127.0.0.1:"):
        pytest.skip("it needs an S3 server. Run the tests under .ci/s3")
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    keys = {"AWS_ACCESS_KEY_ID": "made-up-key-id", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}
    if has_profile:
        (tmp_path / ".aws").mkdir()
        lines = "".join(f"{name.lower()} = {value}\n" for name, value in keys.items())
        (tmp_path / ".aws/credentials").write_text(f"[work]\n{lines}")
        keys = {"HOME": str(tmp_path), "AWS_PROFILE": "work"}
    for name, value in {
        "AWS_ENDPOINT": f"http://{server}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        **keys,
    }.items():
        monkeypatch.setenv(name, value)
    root, session = f"s3://test/{os.urandom(8).hex()}", vecjoin.Session(temp_dir=tmp_path)
    session.register("t", tickets)
    session.sql(f"COPY t TO '{root}/t.parquet'")
    session.sql(f"COPY t TO '{root}/s' STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine')")
    session.sql(f"INSERT INTO '{root}/s' SELECT id + 1000 AS id, * EXCLUDE (id) FROM t")
    session.sql(f"DELETE FROM '{root}/s' WHERE id >= 1000")

    def kept(source):
        return vecjoin.dedup(source, 0.2, metric="cosine").to_pandas().sort_values("rowid").keep.tolist()

    assert kept(f"{root}/t.parquet") == kept(f"{root}/s") == kept(tickets)
    with pytest.raises(FileNotFoundError):
        kept(f"{root}/missing.parquet")
