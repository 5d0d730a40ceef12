#!/usr/bin/env python3
"""Whether the recall is steady when a batch shares only a few pairs with a store.

usage: rare_pairs.py [VECJOIN]

Each side is 6,000 rows of 256 values: one of its own 50 normal centres, plus noise. Then 40 rows of the corpus are
replaced by rows of the batch, moved to just within the threshold. Each seed has its own data.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROWS, DIMENSIONS, PAIRS, SEEDS = 6000, 256, 40, 40
THRESHOLD, RECALL = 11, 0.95

# Each makes `corpus`. The cells of the last were trained on rows that are gone.
CORPORA = {
    "Parquet": "CREATE VIEW corpus AS SELECT * FROM 'corpus.parquet'",
    "a store": """COPY (SELECT * FROM 'corpus.parquet') TO 'new.vectors';
        CREATE EXTERNAL TABLE corpus STORED AS VECTORS LOCATION 'new.vectors'""",
    "a store with stale cells": """COPY (SELECT * FROM 'gone.parquet') TO 'old.vectors';
        CREATE EXTERNAL TABLE corpus STORED AS VECTORS LOCATION 'old.vectors';
        INSERT INTO corpus SELECT * FROM 'corpus.parquet';
        DELETE FROM corpus WHERE name = 'gone'""",
}
QUERIES = {
    "join": f"SELECT count(*) FROM vector_join('batch.parquet', 'corpus', {THRESHOLD}, {RECALL})",
    "against": f"""SELECT count(against_rowid)
        FROM vector_dedup('batch.parquet', {THRESHOLD}, {RECALL}, against => 'corpus')""",
}


def write_data(folder: Path, seed: int) -> None:
    random, sides = np.random.default_rng(seed), {}
    for name in ("batch", "corpus", "gone"):
        centres = random.normal(size=(50, DIMENSIONS))
        sides[name] = centres[random.integers(50, size=ROWS)] + random.normal(scale=0.7, size=(ROWS, DIMENSIONS))
    steps = random.normal(size=(PAIRS, DIMENSIONS))
    steps *= 0.999 * THRESHOLD / np.linalg.norm(steps, axis=1, keepdims=True)
    originals, places = (random.choice(ROWS, PAIRS, replace=False) for _ in range(2))
    sides["corpus"][places] = sides["batch"][originals] + steps
    for name, rows in sides.items():
        embedding = pa.FixedSizeListArray.from_arrays(rows.astype(np.float32).ravel(), DIMENSIONS)
        pq.write_table(pa.table({"name": [name] * ROWS, "embedding": embedding}), folder / f"{name}.parquet")


def pairs_found(vecjoin: Path, folder: Path, seed: int, corpus: str) -> list[int]:
    """What each of the queries finds."""
    script = "; ".join([f"SET vector_join.seed = {seed}", corpus, *QUERIES.values()])
    command = [str(vecjoin), "-q", "-m", "64m", "--format", "csv", "-c", script]
    lines = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout.splitlines()
    return [int(line) for line in lines if line.isdigit()][-len(QUERIES) :]


def main() -> None:
    vecjoin = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "target/release/vecjoin").resolve()
    found: dict[str, list[list[int]]] = {name: [] for name in CORPORA}
    for seed in range(SEEDS):
        with tempfile.TemporaryDirectory() as folder:
            write_data(Path(folder), seed)
            for name, corpus in CORPORA.items():
                found[name].append(pairs_found(vecjoin, Path(folder), seed, corpus))
    for name, runs in found.items():
        for query, counts in zip(QUERIES, np.transpose(runs), strict=True):
            below = int((counts < RECALL * PAIRS).sum())
            print(f"{query}, {name}: {below} of {SEEDS} below the target, fewest {counts.min()} of {PAIRS} pairs")


if __name__ == "__main__":
    main()
