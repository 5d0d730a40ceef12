#!/usr/bin/env python3
"""Time nearest self-joins on vecjoin and on FAISS, and score them against brute force.

usage: nearest.py DATA_DIR [WORKLOAD ...] [--engines ENGINE ...]

An engine is faiss-tuned (k-means, then BLAS for each list), faiss-fastscan (4-bit product codes, then an exact
look at three times k), or the path of a vecjoin binary. The speed-up is over the first.

Each run is one process that starts from the Parquet file and finds the 10 nearest rows of every row. It writes
those of a window of rows, which are scored. FAISS has its lists and probes tuned in advance for a recall of 0.9.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import compare
import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

K = 10
WINDOW = np.arange(20_000, 23_000)

WORKLOADS = {
    "sift-1m": compare.Workload("sift-1m", "l2", 0, 0.9, 64, len(WINDOW), 4096, 35),
    "text": compare.Workload("text-200k", "cosine", 0, 0.9, 64, len(WINDOW), 1024, 27),
    "fashion": compare.Workload("fashion-70k", "l2", 0, 0.9, 64, len(WINDOW), 256, 4),
}


def faiss_tuned(vectors: np.ndarray, work: compare.Workload) -> np.ndarray:
    index, heaps = compare.train(vectors, work), faiss.ResultHeap(len(vectors), K + 1)
    probed = index.quantizer.search(vectors, work.faiss_probes)[1]
    faiss.cvar.distance_compute_blas_threshold = 1
    for members, visitors in compare.visits(probed, work.faiss_lists):
        for start in range(0, len(visitors) if len(members) else 0, compare.BLOCK):
            some = visitors[start : start + compare.BLOCK]
            squares, places = faiss.knn(vectors[some], vectors[members], min(K + 1, len(members)))
            heaps.add_result_subset(some, squares, members[places])
    heaps.finalize()
    return heaps.I


def faiss_fastscan(vectors: np.ndarray, work: compare.Workload) -> np.ndarray:
    index = compare.fastscan_index(vectors, work)
    index.k_factor = 3
    return index.search(vectors, K + 1)[1]


FAISS_ENGINES = {"faiss-tuned": faiss_tuned, "faiss-fastscan": faiss_fastscan}


def window_pairs(vectors: np.ndarray, work: compare.Workload, found: np.ndarray, count: int) -> pa.Table:
    """Each window row with the first `count` other rows of its line of `found`."""
    lists = [line[(line >= 0) & (line != row)][:count] for row, line in zip(WINDOW, found, strict=True)]
    left, right = np.repeat(WINDOW, [len(line) for line in lists]), np.concatenate(lists)
    return pa.table({"left_id": left, "right_id": right, "distance": compare.distances(vectors, work, left, right)})


def score(pairs: pa.Table, vectors: np.ndarray, work: compare.Workload) -> tuple[float, int]:
    """The recall, and the pairs that are repeated, missing, surplus, of one row or at a wrong distance."""
    # FAISS rounds, so twice as many are measured again.
    near = window_pairs(vectors, work, faiss.knn(vectors[WINDOW], vectors, 2 * K + 1)[1], 2 * K)
    last = np.sort(near["distance"].to_numpy().reshape(len(WINDOW), -1))[:, K - 1]
    left, right, reported = (column.to_numpy() for column in pairs.columns)
    actual, place = compare.distances(vectors, work, left, right), left - WINDOW[0]
    faults = [
        len(left) - len(set(zip(left, right, strict=True))),
        np.abs(np.bincount(place, minlength=len(WINDOW)) - K).sum(),
        (left == right).sum(),
        (~np.isclose(reported, actual, rtol=0, atol=1e-4 * last.mean())).sum(),
    ]
    return (actual <= last[place] + compare.TOLERANCE * last.mean()).sum() / (K * len(WINDOW)), int(sum(faults))


def command(engine: str, folder: Path, name: str, result: Path) -> list[str]:
    if engine in FAISS_ENGINES:
        return [sys.executable, __file__, str(folder), name, "--engines", engine, "--write", str(result)]
    work = WORKLOADS[name]
    source, target = (str(path).replace("'", "''") for path in (folder / f"{work.data}.parquet", result))
    # The condition uses both sides, so that the join cannot skip the other rows.
    query = f"""SELECT left_id, right_id, distance
        FROM vector_knn_self_join('{source}', {K}, {work.recall}, '{work.metric}')
        WHERE left_id BETWEEN {WINDOW[0]} AND {WINDOW[-1]} OR left_id + right_id < 0"""
    return [engine, "-q", "-m", f"{work.memory_mb}m", "-c", f"COPY ({query}) TO '{target}'"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--engines", nargs="+", default=[*FAISS_ENGINES, "target/release/vecjoin"])
    parser.add_argument("--write", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        work = WORKLOADS[args.workloads[0]]
        vectors = compare.load(args.data, work)
        found = FAISS_ENGINES[args.engines[0]](vectors, work)[WINDOW]
        return pq.write_table(window_pairs(vectors, work, found, K), args.write)
    print("| workload | engine | seconds | speed-up | peak MB | recall | wrong |\n" + "|---" * 7 + "|")
    for name in args.workloads or WORKLOADS:
        times = []
        for engine in args.engines:
            with tempfile.TemporaryDirectory() as scratch:
                result, work = Path(scratch) / "pairs.parquet", WORKLOADS[name]
                figures = compare.measure(command(engine, args.data, name, result), Path(scratch))
                recall, wrong = score(pq.read_table(result), compare.load(args.data, work), work)
            times.append(figures["seconds"])
            speed = f"{times[-1]:.2f} | {times[0] / times[-1]:.1f} | {figures['rss_mb']:.0f}"
            print(f"| {name} | {Path(engine).name} | {speed} | {recall:.4f} | {wrong} |", flush=True)


if __name__ == "__main__":
    main()
