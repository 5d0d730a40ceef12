#!/usr/bin/env python3
"""Time dedup and the functions beside it.

usage: dedup.py DATA_DIR [PART ...] [--vecjoin PATH]

functions  each per-row function on the text data, from Parquet, CSV and JSON Lines
within     lines-1m in 3 groups, in 300,000, and in none
clumps     200,000 rows that are all nearly the same
"""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from statements import Bench, main


def functions(bench: Bench) -> None:
    call = "vector_{}('text-200k.parquet', 0.1, 0.99, 'cosine'{})"
    for name in ("self_join", "groups", "neighbor_count", "dedup"):
        bench.run(f"text: `vector_{name}`", 64, f"SELECT count(*) FROM {call.format(name, '')}", 3)
    preferring = call.format("dedup", ", prefer => 'text'")
    bench.run("text: `vector_dedup` with `prefer`", 64, f"SELECT count(*) FROM {preferring} WHERE keep", 3)
    kept = f"SELECT * FROM {call.format('dedup', '')} WHERE keep"
    bench.run("text: dedup, and write the kept rows", 64, f"COPY ({kept}) TO 'kept.parquet'")
    for ending, vector in [("csv", "'[' || array_to_string(embedding, ',') || ']'"), ("jsonl", "embedding")]:
        rows = f"SELECT id, {vector} AS embedding FROM 'text-200k.parquet' LIMIT 100000"
        bench.run(None, 1024, f"COPY ({rows}) TO 'half.{ending}'")
        join = f"SELECT count(*) FROM vector_self_join('half.{ending}', 0.1, 0.99, 'cosine')"
        bench.run(f"half of text, from `.{ending}`: `vector_self_join`", 64, join, 3)


def within(bench: Bench) -> None:
    for groups in (None, 3, 300_000):
        source, scope = f"SELECT *, id % {groups or 1} AS tenant FROM 'lines-1m.parquet'", ", within => 'tenant'"
        dedup = (
            f"SELECT count(*) FROM vector_dedup(({source}), 0.1, 0.95, 'cosine'{scope if groups else ''}) WHERE keep"
        )
        bench.run(f"lines: dedup within {groups:,} groups" if groups else "lines: dedup", 320, dedup)


def clumps(bench: Bench) -> None:
    random = np.random.default_rng(0)
    rows = (random.normal(size=384) + random.normal(scale=0.01, size=(200_000, 384))).astype(np.float32)
    embedding = pa.FixedSizeListArray.from_arrays(rows.ravel(), 384)
    pq.write_table(pa.table({"embedding": embedding}), bench.folder / "clump.parquet")
    for name in ("dedup", "groups"):
        call = f"SELECT count(*) FROM vector_{name}('clump.parquet', 0.05, metric => 'cosine')"
        bench.run(f"200,000 near copies of 384 floats: `vector_{name}`", 64, call)


if __name__ == "__main__":
    main(__doc__, [functions, within, clumps])
