#!/usr/bin/env python3
"""Plot time against rows, from the tables that large.py prints: plot_large.py IMAGE < TABLES"""

import sys
from collections import defaultdict

import numpy as np
from matplotlib import pyplot


def main() -> None:
    runs: dict[str, list[list[float]]] = defaultdict(list)
    for line in sys.stdin:
        if line.startswith("| ") and not line.startswith("| task"):
            task, rows, _, seconds, *_ = (cell.strip().replace(",", "") for cell in line.split("|")[1:])
            runs[task].append([float(rows), float(seconds)])
    figure, axes = pyplot.subplots(figsize=(6, 4), layout="constrained")
    for task, points in runs.items():
        all_rows, all_seconds = np.array(sorted(points)).T
        [curve] = axes.loglog(all_rows, all_seconds, "o-", label=task)
        axes.loglog(all_rows, all_seconds[0] * all_rows / all_rows[0], ":", color=curve.get_color())
    axes.plot([], [], ":", color="gray", label="if it were linear")
    axes.set(xlabel="million rows", ylabel="seconds")
    axes.legend()
    figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
