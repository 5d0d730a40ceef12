from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def tickets():
    return pq.read_table(ROOT / "sql-examples/data/tickets.parquet")


@pytest.fixture
def embeddings(tickets):
    return np.stack(tickets["embedding"].to_numpy())
