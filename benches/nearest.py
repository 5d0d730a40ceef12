#!/usr/bin/env python3
"""Time nearest self-joins on vecjoin and on its peers, and score them against brute force.

usage: nearest.py DATA_DIR [WORKLOAD ...] [--engines ENGINE ...] [--no-limit]

An engine is the path of a vecjoin binary, or one of these. The speed-up is over the first.

faiss-tuned     k-means, then BLAS for each list
faiss-fastscan  4-bit product codes, then an exact look at three times k
deglib          a graph over int8 codes, explored from each row
pynndescent     random trees, then neighbours of neighbours. The time to compile it is left out.

Each run is one process that starts from the Parquet file and finds the nearest rows of every row. It writes those
of a window of rows, which are scored. The peers hold all data in memory, and have settings that were tuned in advance
to reach the recall. They run only the workloads that they were tuned for. Where FAISS would take most of an hour,
its time is estimated from some of its lists.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import compare
import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WINDOW = np.arange(20_000, 23_000)
PRODUCT = "negative_inner_product"


@dataclass(frozen=True)
class Exploration:
    edges: int
    visits: int
    eps: float


@dataclass(frozen=True)
class Workload:
    data: str
    metric: str
    memory_mb: int
    k: int = 10
    recall: float = 0.9
    # The settings of the peers. They are 0 or None for one that has not been tuned.
    faiss_lists: int = 0
    faiss_probes: int = 0
    # The rows outside the window visit only one list in so many.
    faiss_stride: int = 1
    deglib: Exploration | None = None
    descent_neighbors: int = 0

    def as_join(self) -> compare.Workload:
        limits = (self.recall, self.memory_mb, len(WINDOW))
        return compare.Workload(self.data, self.metric, 0, *limits, self.faiss_lists, self.faiss_probes)

    def suits(self, engine: str) -> bool:
        is_tuned = {
            "faiss-tuned": self.faiss_lists > 0,
            "faiss-fastscan": self.faiss_lists > 0 and self.faiss_stride == 1,
            "deglib": self.deglib is not None,
            "pynndescent": self.descent_neighbors > 0,
        }
        return is_tuned.get(engine, True)


@dataclass(frozen=True)
class Found:
    rows: np.ndarray
    # What to add to the time of the process.
    more_seconds: float = 0


SIFT = Workload("sift-1m", "l2", 64)
TEXT = Workload("text-200k", "cosine", 64)
FASHION = Workload("fashion-70k", "l2", 64)
LINES = Workload("lines-1m", "cosine", 320)
WORKLOADS = {
    "sift-1m": replace(
        SIFT, faiss_lists=4096, faiss_probes=35, deglib=Exploration(24, 1250, 0.2), descent_neighbors=18
    ),
    "text": replace(TEXT, faiss_lists=1024, faiss_probes=27, deglib=Exploration(20, 400, 0.1), descent_neighbors=15),
    "fashion": replace(
        FASHION, faiss_lists=256, faiss_probes=4, deglib=Exploration(16, 150, 0.05), descent_neighbors=11
    ),
    # deglib finds only 0.82 of these neighbours, with 30 edges and 7,000 visits.
    "lines": replace(LINES, faiss_lists=2048, faiss_probes=90, faiss_stride=64, descent_neighbors=28),
    "text-1": replace(TEXT, k=1),
    "text-15": replace(TEXT, k=15),
    "text-100": replace(TEXT, k=100),
    "text-99": replace(TEXT, recall=0.99),
    # The longest of these vectors is ten times as long as the shortest.
    "fashion-product": replace(FASHION, metric=PRODUCT),
}


def faiss_tuned(vectors: np.ndarray, work: Workload) -> Found:
    index = compare.train(vectors, work.as_join())
    heaps = faiss.ResultHeap(len(vectors), work.k + 1)
    probed = index.quantizer.search(vectors, work.faiss_probes)[1]
    faiss.cvar.distance_compute_blas_threshold = 1
    all_pairs = timed_pairs = 0
    seconds = 0.0
    for number, (members, visitors) in enumerate(compare.visits(probed, work.faiss_lists)):
        all_pairs += len(members) * len(visitors)
        is_whole = number % work.faiss_stride == 0
        if not is_whole:
            visitors = visitors[(visitors >= WINDOW[0]) & (visitors <= WINDOW[-1])]
        started = time.perf_counter()
        for start in range(0, len(visitors) if len(members) else 0, compare.BLOCK):
            some = visitors[start : start + compare.BLOCK]
            squares, places = faiss.knn(vectors[some], vectors[members], min(work.k + 1, len(members)))
            heaps.add_result_subset(some, squares, members[places])
        if is_whole:
            seconds += time.perf_counter() - started
            timed_pairs += len(members) * len(visitors)
    heaps.finalize()
    return Found(heaps.I, seconds * (all_pairs / timed_pairs - 1))


def faiss_fastscan(vectors: np.ndarray, work: Workload) -> Found:
    index = compare.fastscan_index(vectors, work.as_join())
    index.k_factor = 3
    return Found(index.search(vectors, work.k + 1)[1])


def by_deglib(vectors: np.ndarray, work: Workload) -> Found:
    import deglib

    blocks = np.array_split(vectors, len(vectors) // compare.BLOCK)
    middle = blocks[0].mean(axis=0)
    step = np.abs(blocks[0] - middle).max() / 127
    codes = np.concatenate([np.clip(np.rint((block - middle) / step), -127, 127).astype(np.int8) for block in blocks])
    threads = len(os.sched_getaffinity(0))
    assert work.deglib
    edges = work.deglib.edges
    options = {"extend_k": edges * 3 // 2, "extend_eps": 0, "thread_count": threads}
    graph = deglib.build_from_data(codes, edges_per_vertex=edges, metric=deglib.Metric.Int8_L2, **options)
    rows = graph.explore(np.arange(len(codes)), work.k + 1, work.deglib.visits, work.deglib.eps, threads=threads)[0]
    # It fills a short list with the largest unsigned number.
    return Found(rows.astype(np.int32))


def by_descent(vectors: np.ndarray, work: Workload) -> Found:
    started = time.perf_counter()
    from pynndescent import NNDescent

    def graph(rows: np.ndarray) -> np.ndarray:
        return NNDescent(rows, n_neighbors=work.descent_neighbors, n_trees=4, n_jobs=-1).neighbor_graph[0]

    graph(vectors[:2000])
    compiling = time.perf_counter() - started
    return Found(graph(vectors), -compiling)


PEERS = {"faiss-tuned": faiss_tuned, "faiss-fastscan": faiss_fastscan, "deglib": by_deglib, "pynndescent": by_descent}


def distances(vectors: np.ndarray, work: Workload, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if work.metric == PRODUCT:
        return -np.sum(vectors[left].astype(np.float64) * vectors[right], axis=1)
    return compare.distances(vectors, work.as_join(), left, right)


def window_pairs(vectors: np.ndarray, work: Workload, found: np.ndarray, count: int) -> pa.Table:
    """Each window row with the first `count` other rows of its line of `found`."""
    lists = [line[(line >= 0) & (line != row)][:count] for row, line in zip(WINDOW, found, strict=True)]
    left = np.repeat(WINDOW, [len(line) for line in lists])
    right = np.concatenate(lists).astype(np.int64)
    return pa.table({"left_id": left, "right_id": right, "distance": distances(vectors, work, left, right)})


def last_distances(folder: Path, vectors: np.ndarray, work: Workload) -> np.ndarray:
    """Each window row's distance to its k-th nearest row. They are kept in a file for later runs."""
    path = folder / f"last-{work.data}-{work.metric}-{work.k}.npy"
    if not path.exists():
        metric = faiss.METRIC_INNER_PRODUCT if work.metric == PRODUCT else faiss.METRIC_L2
        # FAISS rounds, so some more are measured again.
        count = work.k + 10
        near = window_pairs(vectors, work, faiss.knn(vectors[WINDOW], vectors, count + 1, metric)[1], count)
        np.save(path, np.sort(near["distance"].to_numpy().reshape(len(WINDOW), -1))[:, work.k - 1])
    return np.load(path)


def score(pairs: pa.Table, folder: Path, work: Workload) -> tuple[float, int]:
    """The recall, and the pairs that are repeated, missing, surplus, of one row or at a wrong distance."""
    vectors = compare.load(folder, work.as_join())
    last = last_distances(folder, vectors, work)
    usual = np.abs(last).mean()
    left, right, reported = (column.to_numpy() for column in pairs.columns)
    actual = distances(vectors, work, left, right)
    place = left - WINDOW[0]
    faults = [
        len(left) - len(set(zip(left, right, strict=True))),
        np.abs(np.bincount(place, minlength=len(WINDOW)) - work.k).sum(),
        (left == right).sum(),
        (~np.isclose(reported, actual, rtol=0, atol=1e-4 * usual)).sum(),
    ]
    return (actual <= last[place] + compare.TOLERANCE * usual).sum() / (work.k * len(WINDOW)), int(sum(faults))


def run_peer(engine: str, folder: Path, work: Workload, result: Path) -> None:
    """Writes the window's pairs to `result`, and beside it the seconds to add to its time."""
    vectors = compare.load(folder, work.as_join())
    found = PEERS[engine](vectors, work)
    result.with_suffix(".seconds").write_text(str(found.more_seconds))
    pq.write_table(window_pairs(vectors, work, found.rows[WINDOW], work.k), result)


def command(engine: str, folder: Path, name: str, result: Path, has_limit: bool) -> list[str]:
    if engine in PEERS:
        return [sys.executable, __file__, str(folder), name, "--engines", engine, "--write", str(result)]
    work = WORKLOADS[name]
    source, target = (str(path).replace("'", "''") for path in (folder / f"{work.data}.parquet", result))
    # The condition uses both sides, so that the join cannot skip the other rows.
    query = f"""SELECT left_id, right_id, distance
        FROM vector_knn_self_join('{source}', {work.k}, {work.recall}, '{work.metric}')
        WHERE left_id BETWEEN {WINDOW[0]} AND {WINDOW[-1]} OR left_id + right_id < 0"""
    limit = ["-m", f"{work.memory_mb}m"] if has_limit else []
    return [engine, "-q", *limit, "-c", f"COPY ({query}) TO '{target}'"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--engines", nargs="+", default=[*PEERS, "target/release/vecjoin"])
    parser.add_argument("--no-limit", action="store_true", help="give vecjoin no memory limit")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        return run_peer(args.engines[0], args.data, WORKLOADS[args.workloads[0]], args.write)
    print("| workload | engine | seconds | speed-up | peak MB | recall | wrong |\n" + "|---" * 7 + "|")
    for name in args.workloads or WORKLOADS:
        work = WORKLOADS[name]
        times = []
        for engine in filter(work.suits, args.engines):
            with tempfile.TemporaryDirectory() as scratch:
                result = Path(scratch) / "pairs.parquet"
                figures = compare.measure(command(engine, args.data, name, result, not args.no_limit), Path(scratch))
                more_seconds = float(result.with_suffix(".seconds").read_text()) if engine in PEERS else 0
                recall, wrong = score(pq.read_table(result), args.data, work)
            times.append(figures["seconds"] + more_seconds)
            speed = f"{times[-1]:.2f} | {times[0] / times[-1]:.1f} | {figures['rss_mb']:.0f}"
            print(f"| {name} | {Path(engine).name} | {speed} | {recall:.4f} | {wrong} |", flush=True)


if __name__ == "__main__":
    main()
