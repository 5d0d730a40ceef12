import doctest
import multiprocessing
import os
import signal
import subprocess
import sys
import threading

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import vecjoin

LINE = np.array([[0], [0.875], [1.75], [50]])


def test_each_function_has_its_columns():
    assert vecjoin.dedup(LINE, 1).to_arrow()["duplicate_of"].to_pylist() == [None, 0, None, None]
    assert vecjoin.dedup(LINE, 1, prefer="rowid DESC").to_pandas().duplicate_of[1] == 2
    assert vecjoin.groups(LINE, 1).to_polars()["group_size"].to_list() == [3, 3, 3, 1]
    assert vecjoin.neighbor_count(LINE, 1).to_arrow()["neighbors"].to_pylist() == [1, 2, 1, 0]
    assert float(vecjoin.threshold(LINE, 1)) == 0.875
    assert vecjoin.self_join(LINE, 1, both_orders=True).to_arrow().num_rows == 4
    found = vecjoin.join(LINE[3:], LINE, -2000, metric="negative_inner_product").to_arrow().to_pylist()
    assert found == [{"left_rowid": 0, "right_rowid": 3, "distance": -2500}]


def test_other_libraries_read_the_stream(tmp_path):
    result = vecjoin.self_join(LINE, 1)
    assert pa.table(result).num_rows == pl.DataFrame(result).height == 2
    assert duckdb.sql("SELECT sum(distance) FROM result").fetchall() == [(1.75,)]
    assert vecjoin.self_join(vecjoin.groups(LINE, 1), 1).to_arrow()["left_group_size"].to_pylist() == [3, 3]
    vecjoin.self_join(LINE, 0).write_parquet(tmp_path / "none.parquet")
    assert pq.read_table(tmp_path / "none.parquet").shape == (0, 3)


def test_a_write_runs_once_and_at_once(tmp_path):
    session = vecjoin.Session("64m", threads=1)
    session.register("Line", LINE)
    session.sql(f"COPY line TO '{tmp_path}/s' STORED AS VECTORS")
    session.register("store", tmp_path / "s")
    written = session.sql("INSERT INTO store SELECT * FROM Line")
    assert (float(written), float(written), float(session.sql("SELECT count(*) FROM store"))) == (4, 4, 8)
    session.deregister("store")
    with pytest.raises(ValueError, match="not found"):
        session.sql("SELECT * FROM store")
    with pytest.raises(FileNotFoundError):
        session.register("t", tmp_path / "nothing")


def test_skipped_rows_warn():
    with pytest.warns(vecjoin.SkippedRowsWarning, match="1 row has no distance"):
        vecjoin.self_join(LINE, 1, metric="cosine").to_arrow()


def test_other_threads_run_during_a_query():
    entered, answered = threading.Event(), threading.Event()

    def batches():
        entered.set()
        assert answered.wait(60)
        yield pa.record_batch({"v": [[1.0], [1.0]]})

    threading.Thread(target=lambda: entered.wait(60) and answered.set()).start()
    stream = pa.RecordBatchReader.from_batches(pa.schema({"v": pa.list_(pa.float64())}), batches())
    assert pl.DataFrame(vecjoin.self_join(stream, 0)).height == 1


def count_pairs(path):
    return vecjoin.self_join(path, 1).to_arrow().num_rows


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_can_join(tmp_path):
    np.save(tmp_path / "line.npy", LINE)
    assert count_pairs(tmp_path / "line.npy") == 2
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_pairs, [tmp_path / "line.npy"]).get(60) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("read", ["result.to_arrow()", "pyarrow.table(result)"])
def test_progress_shows_and_ctrl_c_stops_and_cleans_up(read, tmp_path):
    script = f"""
import numpy, pathlib, pyarrow, signal, sys, time, vecjoin
signal.signal(signal.SIGINT, signal.default_int_handler)
rows = numpy.random.default_rng(0).random((1_000_000, 32), "f4")
result = vecjoin.self_join(rows, 0.9, memory_limit="16m", temp_dir=sys.argv[1], progress=True)
try:
    try:
        {read}
    except Exception:
        time.sleep(0)
except KeyboardInterrupt:
    print([path for path in pathlib.Path(sys.argv[1]).rglob("*") if path.is_file() and path.name != "LOCK"])
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as child:
        shown = b""
        while b"join " not in shown:
            assert (more := child.stderr.read1()), shown
            shown += more
        # A session keeps its empty lock file for as long as it lives.
        assert any(path.is_file() and path.name != "LOCK" for path in tmp_path.rglob("*"))
        child.send_signal(signal.SIGINT)
        out, errors = child.communicate(timeout=60)
        assert out.strip() == b"[]", errors.decode()


def test_the_examples_in_the_docstrings_run():
    assert doctest.testmod(vecjoin) == (0, 2)


def test_phases_and_plans_are_logged(caplog):
    with caplog.at_level("INFO", logger="vecjoin"):
        vecjoin.self_join(LINE, 1).to_arrow()
    messages = [record.getMessage() for record in caplog.records if record.name == "vecjoin"]
    assert any(message.startswith("plan for") for message in messages)
    assert any(message.startswith("read took") for message in messages)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_idle_sessions_do_a_forked_process_no_harm():
    sessions = []
    for _ in range(10):
        sessions.append(vecjoin.Session())
        sessions[-1].sql("SELECT 1").to_arrow()
        if (child := os.fork()) == 0:
            signal.alarm(30)
            try:
                os._exit(sum(vecjoin.self_join(LINE, 1).to_arrow().num_rows != 2 for _ in range(3)))
            finally:
                os._exit(9)
        assert os.waitpid(child, 0)[1] == 0


def test_an_estimate_has_the_figures_of_each_join():
    line = np.arange(200_000, dtype=np.float32)
    rows = np.random.default_rng(0).permutation(np.stack([line, line * 0], axis=1))
    [estimate] = vecjoin.self_join(rows, 20.5).estimate()
    assert list(estimate) == ["rows", "method", "pairs", "seconds", "temp_bytes"]
    assert (estimate["rows"], estimate["method"], estimate["temp_bytes"]) == (200_000, "tiles", 0)
    assert estimate["pairs"] == pytest.approx(20 * 200_000, rel=0.1)
    assert vecjoin.Session().sql("SELECT 1").estimate() == []


def test_an_estimate_warns_of_a_similarity(embeddings):
    with pytest.warns(UserWarning, match="not a similarity"):
        vecjoin.dedup(embeddings, 0.95, metric="cosine").estimate()
