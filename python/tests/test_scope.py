import numpy as np
import pyarrow as pa
import pytest

import vecjoin

ROWS = pa.table({"a, b": [1, 1, 2, None, None], "v": [[0.0], [1.0], [0.5], [7.0], [7.5]]})


def test_within_takes_a_list_of_names():
    pairs = vecjoin.self_join(ROWS, 1, within=["a, b"]).to_arrow().sort_by("left_rowid")
    assert (pairs["left_rowid"].to_pylist(), pairs["right_rowid"].to_pylist()) == ([0, 3], [1, 4])
    assert vecjoin.join(ROWS, ROWS, 1, within=["a, b"]).to_arrow().num_rows == 9
    assert vecjoin.groups(ROWS, 1, within="a, b").to_arrow()["group_id"].to_pylist() == [0, 0, 2, 3, 3]
    assert vecjoin.neighbor_count(ROWS, 1, within="a, b").to_arrow()["neighbors"].to_pylist() == [1, 1, 0, 1, 1]
    assert vecjoin.knn_self_join(ROWS, 3, within="a, b").to_arrow().num_rows == 4
    with pytest.raises(ValueError, match="has no column"):
        vecjoin.dedup(ROWS, 1, within=["c"]).to_arrow()


def test_against_takes_any_source():
    rows = vecjoin.dedup(ROWS, 0.5, against=np.array([[9.0], [-0.25]])).to_arrow()
    assert rows["keep"].to_pylist() == [False, True, False, True, False]
    assert rows["against_rowid"].to_pylist() == [1, None, None, None, None]


def test_nearest_joins_give_the_rows_of_brute_force():
    left, right = (np.random.default_rng(seed).normal(size=(300, 5)) for seed in (0, 1))
    for result, others, skip in [
        (vecjoin.knn_join(left, right, 4), right, 0),
        (vecjoin.knn_self_join(left, 4), left, 1),
    ]:
        found = result.to_arrow().sort_by([("left_rowid", "ascending"), ("rank", "ascending")])
        order = np.linalg.norm(left[:, None] - others, axis=2).argsort(axis=1)
        assert found["right_rowid"].to_pylist() == order[:, skip : skip + 4].ravel().tolist()
