"""Summarise the sweep train/sweeps/pgm_vs_adam.yaml. Usage: python benchmarks/solvers.py DIR"""

import statistics
import sys
from collections import defaultdict

from common import markdown, read_results

METRICS = {"floor_gap_db": ".3f", "steps": ".0f", "seconds": ".2f"}


def main(folder: str) -> None:
    groups = defaultdict(list)
    for row in read_results(folder):
        groups[row["angles"], row["elements"], row["method"]].append(row)
    rows = []
    for key in sorted(groups, key=lambda key: key[0]):
        cells = []
        for metric, form in METRICS.items():
            x = [float(row[metric]) for row in groups[key]]
            cells.append(f"{statistics.median(x):{form}} [{min(x):{form}}, {max(x):{form}}]")
        rows.append([*key, *cells])
    markdown(["range", "N", "method", "dB above the floor", "steps", "seconds"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
