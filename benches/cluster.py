#!/usr/bin/env python3
"""Times a store's self-join on clusters of one-thread executors on this machine, each on a core of its own.

Then it simulates larger clusters: one executor runs a task for each node, one after another.
It needs a build with `--features distributed`.
"""

import argparse
import contextlib
import os
import re
import resource
import subprocess
import time
from collections.abc import Iterator

UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}


@contextlib.contextmanager
def cluster(binary: str, executors: int, memory: str) -> Iterator[str]:
    """Starts a cluster, and gives its scheduler's address."""
    scheduler = subprocess.Popen([binary, "scheduler", "--port", "0"], stderr=subprocess.PIPE, text=True)
    processes: list[subprocess.Popen[str]] = [scheduler]
    try:
        assert scheduler.stderr
        address = scheduler.stderr.readline().split()[-1]
        command = [binary, "executor", "--scheduler", address, "--threads", "1", "-m", memory]
        for core in sorted(os.sched_getaffinity(0))[:executors]:
            # Otherwise a lone executor would read and aggregate on the core that stands for the other machine.
            pinned = ["taskset", "--cpu-list", str(core), *command]
            processes.append(subprocess.Popen(pinned, stderr=subprocess.DEVNULL, text=True))
        next(line for line in scheduler.stderr if line.strip() == f"Executors: {executors}")
        yield address
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()


def join(args: argparse.Namespace, address: str, tasks: int) -> dict[str, float]:
    store = args.store.replace("'", "''")
    sql = (
        f"SET vector_join.cluster_tasks = {tasks}; EXPLAIN ANALYZE SELECT count(*), sum(distance) "
        f"FROM vector_self_join('{store}', {args.threshold}, {args.recall}, '{args.metric}')"
    )
    started, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    plan = subprocess.check_output([args.binary, "-q", "-m", args.memory, "--cluster", address, "-c", sql], text=True)
    figures = {"seconds": time.perf_counter() - started}
    figures["client"] = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    for name, number, unit in re.findall(r"(tasks|\w+_balance|bytes_read)=([\d.]+) ?(\w*)", plan):
        figures[name] = float(number) * UNITS.get(unit, 1)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--threshold", type=float, default=80)
    parser.add_argument("--recall", type=float, default=0.9)
    parser.add_argument("--metric", default="l2")
    parser.add_argument("--nodes", type=int, nargs="*", default=[8, 64], help="to simulate")
    parser.add_argument("--memory", default="256m", help="of the client, and of each executor")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--binary", default="target/release/vecjoin")
    args = parser.parse_args()

    print(
        "| executors | tasks | median seconds | GB read | client's share of the CPU time |"
        + "\n|---"
        + "|---" * 4
        + "|"
    )
    runs: dict[int, list[dict[str, float]]] = {1: [], 2: []}
    for executors in list(runs) * args.runs:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with cluster(args.binary, executors, args.memory) as address:
            run = join(args, address, 0)
        runs[executors].append(run | {"all": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before})
    for executors, figures in runs.items():
        for run in sorted(figures, key=lambda run: run["seconds"])[args.runs // 2 :][:1]:
            read, share = run["bytes_read"] / 2**30, run["client"] / run["all"]
            print(f"| {executors} | {run['tasks']:.0f} | {run['seconds']:.1f} | {read:.1f} | {share:.1%} |", flush=True)

    print("\n| simulated nodes | predicted balance | balance by time | GB read |\n|---|---|---|---|")
    with cluster(args.binary, 1, args.memory) as address:
        for nodes in args.nodes:
            run = join(args, address, nodes)
            balances = f"{run['predicted_balance']:.2f} | {run['measured_balance']:.2f}"
            print(f"| {run['tasks']:.0f} | {balances} | {run['bytes_read'] / 2**30:.1f} |", flush=True)


if __name__ == "__main__":
    main()
