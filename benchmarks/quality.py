"""How good the designs are: real error and certificates at N=32, K=8, L=3, 5 dB, and one bit.

Usage: python benchmarks/quality.py; or with the folder of the sweep train/sweeps/pgm_vs_adam.yaml,
to compare the solvers.
"""

import statistics
import sys
from collections import defaultdict
from typing import Any

from parts.common import interval, markdown, read_results

import irs_torch

RANGES = ((-1, 1), (-0.25, 0.25), (0.1, 0.6), (-1, -0.5), (0.8, 1.3))
SEEDS = range(5)
METRICS = {"floor_gap_db": ".3f", "steps": ".0f", "seconds": ".2f"}


def real_error() -> None:
    rows = []
    for angles in RANGES:
        cells = []
        for method in ("lbfgs", "pgm", "random", "sweep"):
            pattern = irs_torch.design(method=method, angles=angles)
            scores = irs_torch.evaluate(pattern, trials=4000, seed=1)
            cells.append(f"{interval(scores['median_nmse_db'])}, {scores['outage'].value:.1%}")
        rows.append([list(angles), *cells])
    markdown(["range", "channel design", "the paper's PGM", "random phases", "beam sweep"], rows)


def spread(metric: str, offset: float, sign: float, **settings: Any) -> str:
    designs = (irs_torch.design(seed=seed, **settings) for seed in SEEDS)
    values = [offset + sign * irs_torch.evaluate(p, trials=0)[metric].value for p in designs]
    return f"{min(values):.2f} to {max(values):.2f}"


def certificates() -> None:
    rows = []
    for width in (0.1, 0.25, 0.5, 1.0, 1.5, 1.8, 2.0):
        case: dict[str, Any] = {"method": "pgm", "angles": (-1, width - 1)}
        gaps = (spread("floor_gap_db", 0, 1, look_angles=n, **case) for n in (None, 32, 128))
        rows.append([width, *gaps])
    markdown(["sector width", "default", "N look-angles", "4N look-angles"], rows)


def one_bit() -> None:
    rows = []
    for angles in RANGES[:2]:
        case: dict[str, Any] = {"method": "pgm", "angles": angles}
        # The angle bound at 5 dB, turned back into the harmonic mean of the density.
        kinds: list[dict[str, Any]] = [{"look_angles": 128}, {"bits": 2}, {"bits": 1}]
        cells = (spread("angle_bound_db", -5, -1, **case, **kind) for kind in kinds)
        rows.append([list(angles), *cells])
    markdown(["range", "continuous, 4N look-angles", "2 bits", "1 bit"], rows)


def solvers(folder: str) -> None:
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
    if len(sys.argv) > 1:
        solvers(sys.argv[1])
    else:
        real_error()
        certificates()
        one_bit()
