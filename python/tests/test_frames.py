"""Frames and arrays as people have them."""

import json
import os
import pathlib
import signal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import vecjoin

VECTORS = [[0.0, 0.0], [0.0, 0.1], [5.0, 5.0]]
KEEP = [True, False, True]


def test_polars_frames_with_text_and_series_of_lists():
    texts = ["a", "a text that is too long to lie in its view", None]
    rows = vecjoin.dedup(pl.DataFrame({"text": texts, "v": VECTORS}), 1)
    assert rows.to_polars()["text"].to_list() == rows.to_arrow()["text"].to_pylist() == texts
    assert rows.to_pandas().text.tolist()[:2] == texts[:2]
    for series in (pl.Series("v", VECTORS), pl.Series(VECTORS, dtype=pl.Array(pl.Float32, 2))):
        assert vecjoin.dedup(series, 1).to_pandas().keep.tolist() == KEEP


def test_the_column_of_a_folder_reaches_pandas(tmp_path):
    (tmp_path / "year=2024").mkdir()
    pq.write_table(pa.table({"v": VECTORS}), tmp_path / "year=2024/a.parquet")
    assert vecjoin.dedup(tmp_path, 1).to_pandas().year.tolist() == ["2024"] * 3


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([7, "B7", None], ["7", "B7", None]),
        ([{"a": 1}, {"b": "x"}, {"a": [2]}], [json.dumps({"a": 1}), json.dumps({"b": "x"}), json.dumps({"a": [2]})]),
        ([{"a": 1}, {"a": 2}, None], [{"a": 1}, {"a": 2}, None]),
        ([pathlib.PurePosixPath("a/b.jpg"), pathlib.PurePosixPath("c"), np.nan], ["a/b.jpg", "c", None]),
        ([2**70, 1, 2], [str(2**70), "1", "2"]),
    ],
)
def test_mixed_objects_come_back_as_they_were_or_as_text(cells, expected):
    frame = pd.DataFrame({"other": pd.Series(cells, dtype=object), "v": VECTORS})
    rows = vecjoin.dedup(frame, 1).to_arrow()
    assert (rows["other"].to_pylist(), rows["keep"].to_pylist()) == (expected, KEEP)
    assert frame.other[0] is cells[0] or frame.other[0] == cells[0]


def test_cells_with_one_row_are_vectors():
    cells = pd.Series([np.array([vector], np.float32) for vector in VECTORS])
    for source in (cells, cells.to_frame("v")):
        assert vecjoin.dedup(source, 1).to_pandas().keep.tolist() == KEEP


def test_long_integers_beside_a_missing_one_are_not_rounded():
    frame = pd.DataFrame({"id": pd.array([2**53 + 1, None, -(2**60) - 1], "Int64"), "v": VECTORS})
    rows = vecjoin.dedup(frame, 1).to_pandas()
    assert rows.id.equals(frame.id)
    assert rows.duplicate_of.dtype == np.float64


def test_prefer_and_within_may_be_arrays():
    rows = np.array(VECTORS)
    assert vecjoin.dedup(rows, 1, prefer=-np.array([1, 9, 5])).to_pandas().keep.tolist() == [False, True, True]
    for keys in (np.array(["a", "b", "a"]), pd.Series([1, 2, 1]), pl.Series(["a", "b", "a"])):
        assert vecjoin.dedup(rows, 1, within=keys).to_pandas().keep.all()
    assert vecjoin.join(rows, rows[:1], 1, within=(np.arange(3), np.array([1]))).to_pandas().left_rowid.tolist() == [1]

    many = np.repeat(np.arange(3000.0), 400).reshape(3000, 400) // 2
    kept = vecjoin.dedup(many, 0, prefer=-np.arange(3000)).to_pandas().keep
    assert kept.tolist() == [False, True] * 1500
    with pytest.raises(ValueError, match="within has 2 values, but the source has 3 rows"):
        vecjoin.dedup(rows, 1, within=np.arange(2))
    with pytest.raises(TypeError, match="only if the source is an array or a table"):
        vecjoin.dedup("docs.parquet", 1, prefer=np.arange(2))


def test_one_vector_column_serves_both_sources():
    table = pa.table({"e": VECTORS, "f": VECTORS})
    assert vecjoin.join(table, table, 1, vector_column="e").to_arrow().num_rows == 5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_session_from_before_a_fork_says_so_and_keeps_its_files(tmp_path):
    session = vecjoin.Session(temp_dir=tmp_path)
    assert session.sql("SELECT 1").to_arrow().num_rows == 1
    if (child := os.fork()) == 0:
        status = 1
        signal.alarm(60)
        try:
            with pytest.raises(RuntimeError, match="before a fork"):
                session.sql("SELECT 1")
            del session
            status = int(vecjoin.self_join(np.array(VECTORS), 1).to_arrow().num_rows != 1)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    assert len(list(tmp_path.iterdir())) == 1


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path, session = tmp_path / "out.parquet", vecjoin.Session()
    failing = "SELECT 1 / (value - 39000) AS x FROM range(40000)"
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="Divide by zero"):
        session.sql(failing).write_parquet(path)
    with pytest.raises(ValueError, match="Divide by zero"):
        session.sql(f"COPY ({failing}) TO '{path}'")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"old", [path])
