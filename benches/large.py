#!/usr/bin/env python3
"""Time joins of large sets at a tenth of the data in memory, and score some of their rows against brute force.

usage: large.py DATA_DIR TASK COPIES ... [--scored ROWS] [--vecjoin PATH]

sift     a self-join of sift-5m as bytes. 20 copies are 100 million rows.
dedup    a dedup of lines-1m as float16, which writes the kept rowids. 10 copies are 10 million rows.
nearest  the 10 nearest of each of those rows

No copy repeats another. One of sift has the grid and the directions of each descriptor turned.
One of lines has its dimensions permuted, and their signs changed. Each set is removed after its run.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import faiss
import numpy as np
import pyarrow.parquet as pq

BLOCK = 20_000
FIRST_SCORED = 20_000
# A pair this close to the threshold may go either way.
TOLERANCE = 1e-4
SIFT_RADIUS, LINES_RADIUS, K = 80, 0.1, 10


def turned(rows: np.ndarray, copy: int) -> np.ndarray:
    assert copy < 32
    grid = np.rot90(rows.reshape(-1, 4, 4, 8), copy % 4, axes=(1, 2))
    return np.roll(grid, copy // 4, axis=3).reshape(len(rows), -1).astype(np.uint8)


def permuted(rows: np.ndarray, copy: int) -> np.ndarray:
    random = np.random.default_rng(copy)
    signs = random.choice(np.array([-1, 1], np.float32), rows.shape[1])
    return (rows.take(random.permutation(rows.shape[1]), axis=1) * signs).astype(np.float16)


def write_copies(source: Path, change: Callable[[np.ndarray, int], np.ndarray], copies: int, folder: Path) -> None:
    """Writes one `.npy` file for each copy."""
    file, start = pq.ParquetFile(source), 0
    outputs: list[np.ndarray] = []
    for batch in file.iter_batches(BLOCK, columns=["embedding"]):
        rows = batch[0].flatten().to_numpy().reshape(len(batch), -1)
        for copy in range(copies):
            changed = change(rows, copy)
            if start == 0:
                shape = (file.metadata.num_rows, rows.shape[1])
                outputs.append(np.lib.format.open_memmap(folder / f"{copy:02}.npy", "w+", changed.dtype, shape))
            outputs[copy][start : start + len(rows)] = changed
        start += len(rows)


def floats(rows: np.ndarray, is_cosine: bool) -> np.ndarray:
    """For cosine, rows get a length at which the squared Euclidean distance is the cosine distance."""
    rows = rows.astype(np.float32)
    return rows / (np.sqrt(2, dtype=np.float32) * np.linalg.norm(rows, axis=1, keepdims=True)) if is_cosine else rows


def scored_rows(folder: Path, scored: int, is_cosine: bool) -> np.ndarray:
    return floats(np.load(folder / "00.npy", mmap_mode="r")[FIRST_SCORED : FIRST_SCORED + scored], is_cosine)


def blocks(folder: Path, is_cosine: bool) -> Iterator[tuple[int, faiss.Index]]:
    """For each block of all rows, its first rowid and an index that searches it by brute force."""
    first = 0
    for path in sorted(folder.glob("*.npy")):
        file = np.load(path, mmap_mode="r")
        for start in range(0, len(file), BLOCK):
            index = faiss.IndexFlatL2(file.shape[1])
            index.add(floats(file[start : start + BLOCK], is_cosine))
            yield first, index
            first += index.ntotal


def true_pairs(folder: Path, scored: int, is_cosine: bool, radius: float) -> Iterator[tuple[int, int]]:
    ours = scored_rows(folder, scored, is_cosine)
    radius *= 1 - TOLERANCE
    for first, index in blocks(folder, is_cosine):
        limits, _, theirs = index.range_search(ours, radius if is_cosine else radius**2)
        lefts = FIRST_SCORED + np.repeat(np.arange(scored), np.diff(limits.astype(np.int64)))
        pairs = zip(lefts.tolist(), (first + theirs).tolist(), strict=True)
        yield from ((left, right) for left, right in pairs if left != right)


def pair_recall(folder: Path, scored: int) -> float:
    found = {tuple(pair.values()) for pair in pq.read_table(folder / "answer.parquet").to_pylist()}
    return float(np.mean([tuple(sorted(pair)) in found for pair in true_pairs(folder, scored, False, SIFT_RADIUS)]))


def settled_share(folder: Path, scored: int) -> float:
    """The share of the true pairs of which a row is dropped."""
    pairs = np.array(list(true_pairs(folder, scored, True, LINES_RADIUS)))
    return float(1 - np.isin(pairs, pq.read_table(folder / "answer.parquet")["rowid"]).all(axis=1).mean())


def nearest_recall(folder: Path, scored: int) -> float:
    ours = scored_rows(folder, scored, True)
    # Each row finds itself too.
    found = np.hstack([index.search(ours, K + 1)[0] for _, index in blocks(folder, True)])
    kth = np.sort(found, axis=1)[:, K]
    rows, distances = (column.to_numpy() for column in pq.read_table(folder / "answer.parquet").columns)
    return float((distances <= kth[rows - FIRST_SCORED] + 1e-5).sum() / (scored * K))


@dataclass(frozen=True)
class Task:
    data: str
    change: Callable[[np.ndarray, int], np.ndarray]
    # `{scored}` is the condition on a scored rowid. A filter uses both sides, so that the join cannot skip other rows.
    query: str
    score: Callable[[Path, int], float]


TASKS = {
    "sift": Task(
        "sift-5m",
        turned,
        f"SELECT left_rowid, right_rowid FROM vector_self_join('*.npy', {SIFT_RADIUS}, 0.9)"
        " WHERE left_rowid {scored} OR right_rowid {scored}",
        pair_recall,
    ),
    "dedup": Task(
        "lines-1m",
        permuted,
        f"SELECT rowid FROM vector_dedup('*.npy', {LINES_RADIUS}, 0.95, 'cosine') WHERE keep",
        settled_share,
    ),
    "nearest": Task(
        "lines-1m",
        permuted,
        f"SELECT left_rowid, distance FROM vector_knn_self_join('*.npy', {K}, 0.9, 'cosine')"
        " WHERE left_rowid {scored} OR left_rowid + right_rowid < 0",
        nearest_recall,
    ),
}


@dataclass(frozen=True)
class Usage:
    output: str
    seconds: float
    cpu_seconds: float
    peak_bytes: float
    # The most that the disk lost in free space. Temporary files have no names, so they cannot be listed.
    disk_bytes: int


def run(command: list[str], folder: Path) -> Usage:
    free = [shutil.disk_usage(folder).free]
    timer = ["time", "-f", "%e %U %S %M", "-o", "usage"]
    with subprocess.Popen([*timer, *command], cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            free.append(shutil.disk_usage(folder).free)
            time.sleep(0.2)
        output, _ = process.communicate()
    if process.returncode != 0:
        raise subprocess.CalledProcessError(process.returncode, command)
    seconds, user, system, peak_kb = map(float, (folder / "usage").read_text().split())
    return Usage(output, seconds, user + system, peak_kb * 1024, free[0] - min(free))


def measure(args: argparse.Namespace, copies: int, folder: Path) -> dict[str, float]:
    task = TASKS[args.task]
    write_copies(args.data / f"{task.data}.parquet", task.change, copies, folder)
    data_bytes = sum(path.stat().st_size for path in folder.glob("*.npy"))
    limit_mb = data_bytes // 10 >> 20
    query = task.query.format(scored=f"BETWEEN {FIRST_SCORED} AND {FIRST_SCORED + args.scored - 1}")
    command = [str(args.vecjoin.resolve()), "-v", "-m", f"{limit_mb}m", "--temp-dir", "."]
    command += ["--format", "nd-json", "-c", f"COPY ({query}) TO 'answer.parquet'"]
    estimating = run([*command, "--estimate"], folder)
    estimate = json.loads(estimating.output)
    joining = run(command, folder)
    return {
        "million rows": estimate["rows"] / 1e6,
        "limit MB": limit_mb,
        "seconds": joining.seconds,
        "CPU µs a row": 1e6 * joining.cpu_seconds / estimate["rows"],
        "peak MB": joining.peak_bytes / 2**20,
        "temporary / data": joining.disk_bytes / data_bytes,
        "recall": task.score(folder, args.scored),
        "estimated seconds": estimate["seconds"],
        "seconds to estimate": estimating.seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("copies", type=int, nargs="+")
    parser.add_argument("--scored", type=int, default=2000)
    parser.add_argument("--vecjoin", type=Path, default="target/release/vecjoin")
    args = parser.parse_args()
    for number, copies in enumerate(args.copies):
        with tempfile.TemporaryDirectory(dir=args.data) as folder:
            figures = measure(args, copies, Path(folder))
        if number == 0:
            print(f"| task | {' | '.join(figures)} |\n|---" + "|---" * len(figures) + "|")
        print(f"| {args.task} | {' | '.join(f'{figure:.4g}' for figure in figures.values())} |", flush=True)


if __name__ == "__main__":
    main()
