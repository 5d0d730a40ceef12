#!/usr/bin/env python3
"""Time self-joins of bits on vecjoin and on FAISS's binary indexes, and score them against brute force.

usage: bits.py DATA_DIR [WORKLOAD ...] [--engines ENGINE ...]

hashes  5 million random 64-bit hashes, of which a tenth are near copies: all pairs within 4 bits
signs   the signs of lines-1m, at about one neighbour a row and recall 0.95

An engine is faiss-flat, faiss-ivf, faiss-multihash, or the path of a vecjoin binary. Without any, it runs the fastest
FAISS index that reaches the recall, and then target/release/vecjoin. The speed-up is over the first.
Each run is one process that starts from the Parquet file and finds all pairs. It writes those of a window of rows.
"""

import argparse
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import compare
import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WINDOW = np.arange(20_000, 22_000)
BLOCK = 50_000


@dataclass(frozen=True)
class Workload:
    radius: int
    recall: float
    fastest: str


WORKLOADS = {"hashes": Workload(4, 1, "faiss-multihash"), "signs": Workload(100, 0.95, "faiss-ivf")}


def make(folder: Path, name: str) -> np.ndarray:
    if name == "signs":
        batches = pq.ParquetFile(folder / "lines-1m.parquet").iter_batches(columns=["embedding"])
        return np.concatenate(
            [np.packbits(batch[0].flatten().to_numpy() > 0).reshape(len(batch), -1) for batch in batches]
        )
    random = np.random.default_rng(0)
    hashes = random.integers(0, 2**64, 5_000_000, np.uint64)
    hashes[:500_000] = hashes[random.integers(500_000, len(hashes), 500_000)]
    for _ in range(6):
        hashes[:500_000] ^= random.integers(0, 2, 500_000, np.uint64) << random.integers(0, 64, 500_000, np.uint64)
    return random.permutation(hashes).view(np.uint8).reshape(-1, 8)


def load(folder: Path, name: str) -> np.ndarray:
    path = folder / f"{name}.parquet"
    if not path.exists():
        rows = make(folder, name)
        bits = pa.Array.from_buffers(pa.binary(rows.shape[1]), len(rows), [None, pa.py_buffer(rows)])
        pq.write_table(pa.table({"id": np.arange(len(rows)), "bits": bits}), path)
    bits = pq.read_table(path, columns=["bits"])["bits"].combine_chunks()
    return np.frombuffer(bits.buffers()[1], np.uint8).reshape(len(bits), -1)


def window_pairs(engine: str, rows: np.ndarray, work: Workload, searched: range) -> pa.Table:
    """Those of the `searched` rows whose earlier row is in the window."""
    bits = 8 * rows.shape[1]
    if engine == "faiss-ivf":
        index = faiss.index_binary_factory(bits, "BIVF4096")
        # The fastest that reaches the recall, of 64 to 16,384 lists. A pair counts if either row finds the other.
        index.nprobe, index.cp.niter, index.cp.min_points_per_centroid = 10, 5, 1
        index.train(rows[:: len(rows) // (20 * 4096)].copy())
    elif engine == "faiss-multihash":
        # Two rows within 5 bits differ in at most 1 on one of three parts. Two or five parts are slower.
        index = faiss.IndexBinaryMultiHash(bits, 3, min(bits // 3, 21))
        index.nflip = 1
    else:
        index = faiss.IndexBinaryFlat(bits)
    index.add(rows)
    found = []
    for start in searched[::BLOCK]:
        limits, _, right = index.range_search(rows[start : min(start + BLOCK, searched.stop)], work.radius + 1)
        left = start + np.repeat(np.arange(len(limits) - 1), np.diff(limits).astype(np.int64))
        pairs = np.stack([np.minimum(left, right), np.maximum(left, right)], axis=1)
        found.append(pairs[(left != right) & (pairs[:, 0] >= WINDOW[0]) & (pairs[:, 0] <= WINDOW[-1])])
    left, right = np.unique(np.concatenate(found), axis=0).T
    return pa.table({"left_id": left, "right_id": right})


def command(engine: str, folder: Path, name: str, result: Path) -> list[str]:
    if engine.startswith("faiss-"):
        return [sys.executable, __file__, str(folder), name, "--engines", engine, "--write", str(result)]
    work = WORKLOADS[name]
    source, target = (str(path).replace("'", "''") for path in (folder / f"{name}.parquet", result))
    # The condition uses both sides, so that the join cannot skip the other rows.
    query = f"""SELECT left_id, right_id FROM vector_self_join('{source}', {work.radius}, {work.recall}, 'hamming')
        WHERE left_id BETWEEN {WINDOW[0]} AND {WINDOW[-1]} OR left_id + right_id < 0"""
    return [engine, "-q", "-m", "64m", "-c", f"COPY ({query}) TO '{target}'"]


def as_pairs(table: pa.Table) -> list[tuple[int, int]]:
    return list(zip(*table.to_pydict().values(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--engines", nargs="+")
    parser.add_argument("--write", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        rows, work = load(args.data, args.workloads[0]), WORKLOADS[args.workloads[0]]
        return pq.write_table(window_pairs(args.engines[0], rows, work, range(len(rows))), args.write)
    print("| workload | engine | seconds | speed-up | peak MB | recall | wrong |\n" + "|---" * 7 + "|")
    for name in args.workloads or WORKLOADS:
        work, times = WORKLOADS[name], []
        truth = set(as_pairs(window_pairs("faiss-flat", load(args.data, name), work, range(WINDOW[0], WINDOW[-1] + 1))))
        for engine in args.engines or [work.fastest, "target/release/vecjoin"]:
            with tempfile.TemporaryDirectory() as scratch:
                result = Path(scratch) / "pairs.parquet"
                figures = compare.measure(command(engine, args.data, name, result), Path(scratch))
                found = as_pairs(pq.read_table(result))
            times.append(figures["seconds"])
            speed, right = (
                f"{times[-1]:.2f} | {times[0] / times[-1]:.1f} | {figures['rss_mb']:.0f}",
                len(truth & set(found)),
            )
            print(
                f"| {name} | {Path(engine).name} | {speed} | {right / len(truth):.4f} | {len(found) - right} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
