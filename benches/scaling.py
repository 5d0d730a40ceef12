#!/usr/bin/env python3
"""How many cores each kind of work keeps busy, and whether the memory limit holds, on a simulated larger machine.

usage: scaling.py DATA_DIR [PART ...] [--vecjoin PATH]

joins       self-joins and a nearest join of files
subqueries  the same of a filter of each file
arrays      the same of NumPy arrays. It needs the Python package.
groups      `within` over 3 and over 3,000 groups
output      a dedup that writes the kept rows
limits      joins at 64 MB and at 320 MB, on 64 cores
"""

import sys

import numpy as np
import pyarrow.parquet as pq
from many_cores import measure
from statements import Bench, main

SIFT = "vector_self_join({}, 80, 0.9{})"
LINES = "vector_self_join({}, 0.1, 0.95, 'cosine'{})"
NEAREST = "vector_knn_self_join({}, 10, 0.9{})"
JOINS = [("sift-5m", "sift-5m", SIFT), ("lines", "lines-1m", LINES), ("sift-1m, nearest", "sift-1m", NEAREST)]


def report(task: str, cores: int, command: list[str]) -> None:
    figures = measure(cores, command)
    columns = f"{figures['busy_cores']:.1f} | {figures['cpu_seconds']:.0f} | {figures['rss_mb']:.0f}"
    print(f"| {task} | {cores} | {columns} |", flush=True)


def run(bench: Bench, task: str, sql: str, cores: int = 32, limit: str | None = None) -> None:
    flags = ["-m", limit] if limit else []
    report(task, cores, ["env", "-C", str(bench.folder), str(bench.vecjoin), "-q", *flags, "-c", sql])


def summed(call: str, source: str, more: str = "") -> str:
    return f"SELECT count(*), sum(distance) FROM {call.format(source, more)}"


def joins(bench: Bench) -> None:
    for name, file, call in JOINS:
        run(bench, name, summed(call, f"'{file}.parquet'"))


def subqueries(bench: Bench) -> None:
    for name, file, call in JOINS:
        run(bench, f"{name}, of a subquery", summed(call, f"(SELECT * FROM '{file}.parquet' WHERE id % 100 > 0)"))


def arrays(bench: Bench) -> None:
    for name, file, call in JOINS:
        path = bench.folder / "rows.npy"
        vectors = pq.read_table(bench.folder / f"{file}.parquet", columns=["embedding"])["embedding"]
        np.save(path, vectors.combine_chunks().flatten().to_numpy().reshape(len(vectors), -1))
        del vectors
        program = (
            "import sys, numpy, vecjoin; session = vecjoin.Session();"
            "session.register('rows', numpy.load(sys.argv[1], mmap_mode='r')); session.sql(sys.argv[2]).to_arrow()"
        )
        report(f"{name}, of an array", 32, [sys.executable, "-c", program, str(path), summed(call, "'rows'")])


def groups(bench: Bench) -> None:
    for name, file, call in JOINS[:2]:
        for count in (3, 3000):
            source = f"(SELECT *, id % {count} AS tenant FROM '{file}.parquet')"
            run(bench, f"{name}, within {count:,} groups", summed(call, source, ", within => 'tenant'"))


def output(bench: Bench) -> None:
    kept = "SELECT * FROM vector_dedup('lines-1m.parquet', 0.1, 0.95, 'cosine') WHERE keep"
    run(bench, "lines: dedup, and write the kept rows", f"COPY ({kept}) TO 'kept.parquet'")


def limits(bench: Bench) -> None:
    run(bench, "sift-1m at 64 MB", summed("vector_self_join({}, 135, 0.9{})", "'sift-1m.parquet'"), 64, "64m")
    run(bench, "text at 64 MB", summed(LINES, "'text-200k.parquet'"), 64, "64m")
    run(bench, "lines at 320 MB", summed(LINES, "'lines-1m.parquet'"), 64, "320m")


if __name__ == "__main__":
    columns = ["task", "simulated cores", "busy cores", "CPU seconds", "peak MB"]
    main(__doc__, [joins, subqueries, arrays, groups, output, limits], columns)
