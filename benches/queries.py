#!/usr/bin/env python3
"""Time the ways to choose a threshold, joins in plain SQL, and joins of harder data.

usage: queries.py DATA_DIR [PART ...] [--vecjoin PATH]

thresholds  vector_threshold and the report
plain       plain joins of the text data, against DataFusion's nested loop and vector_self_join
wide        self-joins of the files that widen.py makes
bits        the nearest join of the signs that bits.py makes
"""

from statements import Bench, main


def thresholds(bench: Bench) -> None:
    for neighbours in (1, 100):
        call = f"SELECT * FROM vector_threshold('text-200k.parquet', {neighbours}, 'cosine')"
        bench.run(f"text: `vector_threshold` for {neighbours} a row", 64, call, 3)
    for name, source, memory_mb in [("text", "text-200k.parquet", 64), ("lines", "lines-1m.parquet", 320)]:
        bench.run(f"{name}: the report", memory_mb, "", 3, ["report", source, "--metric", "cosine"])


def plain(bench: Bench) -> None:
    join = (
        "SELECT count(*) FROM '{0}' a JOIN '{0}' b ON cosine_distance(a.embedding, b.embedding) < 0.2 AND a.id < b.id"
    )
    bench.run(None, 64, "COPY (SELECT * FROM 'text-200k.parquet' LIMIT 2000) TO 'few.parquet'")
    bench.run("2,000 rows: exact plain join", 1024, join.format("few.parquet"), 3)
    bench.run("2,000 rows: nested loop", 1024, "SET vector_join.rewrite = false; " + join.format("few.parquet"))
    bench.run("All rows: plain join", 64, "SET vector_join.recall = 0.9; " + join.format("text-200k.parquet"), 3)
    call = "SELECT count(*) FROM vector_self_join('text-200k.parquet', 0.2, 0.9, 'cosine')"
    bench.run("All rows: `vector_self_join`", 64, call, 3)


def wide(bench: Bench) -> None:
    for name, arguments in [("1536", "19, 0.95"), ("3072", "27, 0.95"), ("sorted", "0.1, 0.99, 'cosine'")]:
        call = f"SELECT count(*) FROM vector_self_join('text-{name}.parquet', {arguments})"
        bench.run(f"text-{name}: {arguments}", 64, call, 3)


def bits(bench: Bench) -> None:
    call = "SELECT count(*), sum(distance) FROM vector_knn_self_join('signs.parquet', 10, 0.9, 'hamming')"
    bench.run("signs: the 10 nearest", 0, call)


if __name__ == "__main__":
    main(__doc__, [thresholds, plain, wide, bits])
