#!/usr/bin/env python3
"""Rerun the paper's experiments on one file, and print a table for each.

It builds vecjoin with the feature `experiments`, whose switches override the engine's own choices.
Unless an experiment varies them, a row has 100 neighbours on average, the recall is 0.9, and the
memory limit is a tenth of the vectors' size as float32. Joins run on a store, except where bucketing is measured.
"""

import argparse
import csv
import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

PHASES = ["read", "centres", "bucket", "graph", "calibrate", "schedule", "join"]
UNITS = {"": 1, "K": 1e3, "M": 1e6, "B": 1e9, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1}

Figures = dict[str, float]


@dataclass(frozen=True)
class Setting:
    neighbours: float = 100
    recall: float = 0.9
    memory: float = 0.1
    from_file: bool = False
    tuning: dict[str, str | int] = field(default_factory=dict)


def experiments() -> Iterator[tuple[str, dict[str, Setting]]]:
    yield (
        "cache",
        {
            "LRU": Setting(tuning={"schedule": "unordered", "eviction": "lru"}),
            "+ Belady": Setting(tuning={"schedule": "unordered"}),
            "+ reordering": Setting(tuning={"schedule": "reordered"}),
            "chosen": Setting(),
        },
    )
    yield (
        "pruning",
        {
            "off": Setting(tuning={"no_bucket_sieve": True, "no_row_sieve": True}),
            "the paper's": Setting(tuning={"arccos_only": True, "no_row_sieve": True}),
            "both sieves": Setting(),
        },
    )
    yield "memory", {f"{share:.0%}": Setting(memory=share) for share in (0.05, 0.1, 0.2)}
    yield "recall", {str(recall): Setting(recall=recall) for recall in (0.8, 0.9, 0.95, 0.99)}
    yield "neighbours", {str(count): Setting(neighbours=count) for count in (50, 100, 200, 500)}
    yield (
        "bucket-rows",
        {str(rows): Setting(from_file=True, tuning={"rows_per_cell": rows}) for rows in (250, 500, 1000, 4000)},
    )
    yield "phases", {"from the file": Setting(from_file=True)}


def quoted(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


class Lab:
    def __init__(self, binary: Path, file: Path, metric: str, store: Path) -> None:
        self.binary, self.file, self.metric, self.store = binary, quoted(file), quoted(metric), quoted(store)
        options = f"OPTIONS ('vectors.metric' {self.metric})"
        self.sql(f"COPY (SELECT * FROM {self.file}) TO {self.store} STORED AS VECTORS {options}")
        self.data_bytes = int(self.sql(f"SELECT 4 * rows * dimensions FROM vector_store_info({self.store})"))
        self.known: dict[str, Figures] = {}

    def sql(self, query: str, *flags: str, tuning: str = "{}") -> str:
        """The last value of the result."""
        command = [str(self.binary), "-q", "--format", "csv", *flags, "-c", query]
        output = subprocess.check_output(command, text=True, env=os.environ | {"VECJOIN_TUNING": tuning})
        return list(csv.reader(output.strip().splitlines(keepends=True)))[-1][-1]

    def measure(self, setting: Setting) -> Figures:
        if repr(setting) not in self.known:
            threshold = self.sql(f"SELECT * FROM vector_threshold({self.store}, {setting.neighbours}, {self.metric})")
            source = self.file if setting.from_file else self.store
            join = f"vector_self_join({source}, {threshold}, {setting.recall}, {self.metric})"
            limit, started = str(int(setting.memory * self.data_bytes)), time.perf_counter()
            plan = self.sql(
                f"EXPLAIN ANALYZE SELECT max(distance) FROM {join}", "-m", limit, tuning=json.dumps(setting.tuning)
            )
            metrics = plan.split("VectorSimilarityJoinExec")[1].split("metrics=")[1].splitlines()[0]
            found = re.findall(r"(\w+)=([\d.]+) ?([KMB]|[nµm]?s|)[,\]]", metrics)
            self.known[repr(setting)] = {name: float(number) * UNITS[unit] for name, number, unit in found}
            self.known[repr(setting)]["seconds"] = time.perf_counter() - started
        return self.known[repr(setting)]

    def summary(self, figures: Figures) -> dict[str, str]:
        return {
            "seconds": f"{figures['seconds']:.2f}",
            "hit rate": f"{figures['cache_hits'] / max(1, figures['cache_hits'] + figures['cache_misses']):.3f}",
            "reads, times the data": f"{figures['bytes_read'] / self.data_bytes:.2f}",
            "million distances": f"{figures['distance_computations'] / 1e6:.0f}",
            "million pairs": f"{figures['output_rows'] / 1e6:.2f}",
        }


def phases(figures: Figures) -> dict[str, str]:
    return {phase: f"{figures.get(f'{phase}_time', 0):.2f}" for phase in PHASES}


def plot(tables: dict[str, dict[str, dict[str, str]]], path: Path) -> None:
    from matplotlib import pyplot

    panels = [(name, rows) for name, rows in tables.items() if name != "phases"]
    figure, grid = pyplot.subplots(
        -(-len(panels) // 3), 3, figsize=(11, 1.9 * -(-len(panels) // 3)), layout="constrained"
    )
    for axes, (name, rows) in zip(grid.flat, panels, strict=False):
        axes.bar_label(axes.barh(list(rows), [float(row["seconds"]) for row in rows.values()]), fmt=" %.1f s")
        axes.set(title=name, xticks=[], xmargin=0.25)
        axes.invert_yaxis()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--metric", default="l2")
    parser.add_argument("--only", nargs="+", choices=[name for name, _ in experiments()])
    parser.add_argument("--neighbours", type=float, help="in place of 100")
    parser.add_argument("--binary", type=Path, help="a build with the feature `experiments`, in place of a new one")
    parser.add_argument("--plot", type=Path, help="an image file for the times")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not args.binary:
            root = Path(__file__).resolve().parent.parent
            subprocess.run(["cargo", "build", "--release", "--features", "experiments"], cwd=root, check=True)
            args.binary = root / os.environ.get("CARGO_TARGET_DIR", "target") / "release/vecjoin"
        lab, tables = Lab(args.binary, args.file, args.metric, Path(folder) / "store"), {}
        for name, settings in experiments():
            if args.only and name not in args.only:
                continue
            if args.neighbours and name != "neighbours":
                settings = {label: replace(setting, neighbours=args.neighbours) for label, setting in settings.items()}
            columns = phases if name == "phases" else lab.summary
            rows = tables[name] = {label: columns(lab.measure(setting)) for label, setting in settings.items()}
            header = [name, *next(iter(rows.values()))]
            lines = [header, ["---"] * len(header), *([label, *row.values()] for label, row in rows.items())]
            print("".join(f"| {' | '.join(line)} |\n" for line in lines), flush=True)
    if args.plot:
        plot(tables, args.plot)


if __name__ == "__main__":
    main()
