#!/usr/bin/env python3
"""Times a store's self-join on clusters of one-thread executors on this machine, each on a core of its own.

Then it simulates larger clusters. The real planner cuts the join for so many nodes, one executor runs the tasks in
turn, and their times are dealt out to the nodes as the queue would deal them.
It needs a build with `--features distributed,experiments`.
"""

import argparse
import contextlib
import heapq
import json
import os
import re
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}


@dataclass(frozen=True)
class Run:
    seconds: float
    client_cpu_seconds: float
    gb_read: float
    # For each round, the seconds of its tasks in the order of the queue.
    rounds: list[list[float]]


def cpu_seconds_of_children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


@contextlib.contextmanager
def cluster(args: argparse.Namespace, executors: int, environment: dict[str, str]) -> Iterator[str]:
    """Starts a cluster, and gives its scheduler's address."""
    scheduler = subprocess.Popen([args.binary, "scheduler", "--port", "0"], stderr=subprocess.PIPE, text=True)
    processes = [scheduler]
    try:
        assert scheduler.stderr
        address = scheduler.stderr.readline().split()[-1]
        command = [args.binary, "executor", "--scheduler", address, "--threads", "1", "-m", args.memory]
        for core in sorted(os.sched_getaffinity(0))[:executors]:
            # Otherwise a lone executor would read and aggregate on the core that stands for the other machine.
            pinned = ["taskset", "--cpu-list", str(core), *command]
            processes.append(subprocess.Popen(pinned, stderr=subprocess.DEVNULL, text=True, env=environment))
        next(line for line in scheduler.stderr if line.strip() == f"Executors: {executors}")
        yield address
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()


def rounds_in(log: str) -> list[list[float]]:
    rounds = []
    for part in log.split("a round of")[:-1]:
        tasks = {int(number): float(seconds) for number, seconds in re.findall(r"task (\d+) took ([\d.]+)", part)}
        rounds.append([seconds for _, seconds in sorted(tasks.items())])
    return rounds


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def join(args: argparse.Namespace, executors: int, simulated: int | None = None) -> Run:
    environment = os.environ | {"VECJOIN_TUNING": json.dumps({"executors": simulated})}
    beside_store = os.path.dirname(os.path.abspath(args.store))
    with cluster(args, executors, environment) as address, tempfile.TemporaryDirectory(dir=beside_store) as shared:
        sql = (
            f"SET vector_join.cluster_temp = {quoted(shared)}; SELECT count(*), sum(distance) "
            f"FROM vector_self_join({quoted(args.store)}, {args.threshold}, {args.recall}, {quoted(args.metric)})"
        )
        command = [args.binary, "-q", "-m", args.memory, "--cluster", address, "-c", sql]
        logging = environment | {"RUST_LOG": "vecjoin=debug"}
        started, cpu_before = time.perf_counter(), cpu_seconds_of_children()
        client = subprocess.run(command, capture_output=True, text=True, check=True, env=logging)
        seconds, cpu_seconds = time.perf_counter() - started, cpu_seconds_of_children() - cpu_before
    number, unit = re.findall(r"so far ([\d.]+) (\w+) read", client.stderr)[-1]
    return Run(seconds, cpu_seconds, float(number) * UNITS[unit] / 2**30, rounds_in(client.stderr))


def finishing_time(tasks: list[float], nodes: int) -> float:
    """If each task goes to the node that is free first."""
    free_at = [0.0] * nodes
    for seconds in tasks:
        heapq.heapreplace(free_at, free_at[0] + seconds)
    return max(free_at)


def measure(args: argparse.Namespace) -> None:
    print("| executors | median seconds | GB read | client's CPU seconds |\n|---|---|---|---|")
    runs: dict[int, list[Run]] = {1: [], 2: []}
    for executors in list(runs) * args.runs:
        runs[executors].append(join(args, executors))
    for executors, own in runs.items():
        run = sorted(own, key=lambda run: run.seconds)[args.runs // 2]
        print(f"| {executors} | {run.seconds:.1f} | {run.gb_read:.1f} | {run.client_cpu_seconds:.2f} |", flush=True)


def simulate(args: argparse.Namespace) -> None:
    print("\n| simulated nodes | balance | shared seconds | planning seconds | GB read |\n|---|---|---|---|---|")
    for nodes in args.nodes:
        run = join(args, 1, nodes)
        # The rounds of planning have tasks for only a few nodes.
        shared = [tasks for tasks in run.rounds if len(tasks) > nodes / 2]
        planning = [tasks for tasks in run.rounds if len(tasks) <= nodes / 2]
        shared_seconds = sum(finishing_time(tasks, nodes) for tasks in shared)
        planning_seconds = sum(finishing_time(tasks, nodes) for tasks in planning)
        balance = sum(map(sum, shared)) / nodes / shared_seconds
        print(f"| {nodes} | {balance:.2f} | {shared_seconds:.2f} | {planning_seconds:.2f} | {run.gb_read:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--threshold", type=float, default=80)
    parser.add_argument("--recall", type=float, default=0.9)
    parser.add_argument("--metric", default="l2")
    parser.add_argument("--nodes", type=int, nargs="*", default=[64], help="to simulate")
    parser.add_argument("--memory", default="5g", help="of the client, and of each executor")
    parser.add_argument("--runs", type=int, default=3, help="with one executor, and with two")
    parser.add_argument("--binary", default="target/release/vecjoin")
    args = parser.parse_args()
    if args.runs > 0:
        measure(args)
    simulate(args)


if __name__ == "__main__":
    main()
