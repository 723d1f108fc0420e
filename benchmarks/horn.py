"""``characterize`` on a horn-fed bench, told no places.

Usage: python benchmarks/horn.py wirings|bursts|cost [SIDE BITS READINGS]
"""

import resource
import sys
import time
import warnings

import numpy as np
from parts.common import markdown
from parts.horn import HornBench

import irs_torch


def new_users(bench: HornBench, response: irs_torch.Response) -> float:
    """Their mean loss in dB, after 40 readings each."""
    losses = []
    for _ in range(2):
        bench.move(*bench.rng.uniform((-45, -15), (45, 15)))
        irs_torch.steer(
            bench.send, bench.read, readings=40, loss_db=0, response=response, **bench.told
        )
        losses.append(bench.loss_db())
    return float(np.mean(losses))


def wirings() -> None:
    rows = []
    for run, metres in enumerate(np.geomspace(0.3, 1.5, 20)):
        bits, is_serpentine = (1, 1, 2, 2, 1, 1, 4, 4)[run % 8], bool(run % 2)
        bench = HornBench(16, metres, bits, 400 + run, is_serpentine)
        found = irs_torch.characterize(bench.send, bench.read, **bench.told)
        feed = next((x.split()[5] for x in found.notes if x.startswith("Feed")), "-")
        wiring = "serpentine" if is_serpentine else "plain"
        misplaced, loss = bench.misplaced(found.wiring), new_users(bench, found)
        rows.append([f"{metres:.2f}", bits, wiring, misplaced, feed, f"{loss:.2f}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    markdown(["horn, m", "bits", "wiring", "misplaced", "feed, m", "new users' loss dB"], rows)


def bursts() -> None:
    """One reading of 100 is 20 dB high."""
    rows = []
    for run in range(8):
        bench = HornBench(16, 0.8, 2, 200 + run)
        bench.bursts = {int(x) + 100 * i: 20 for i, x in enumerate(bench.rng.integers(1, 101, 4))}
        found = irs_torch.characterize(bench.send, bench.read, **bench.told)
        degrees = found.states.angle().rad2deg().round().remainder(360).int().tolist()
        rows.append([[*bench.bursts], degrees, bench.misplaced(found.wiring)])
        print(*rows[-1], file=sys.stderr, flush=True)
    markdown(["the bursts' readings", "phases", "misplaced"], rows)


def cost(side: str = "16", bits: str = "4", readings: str = "400") -> None:
    bench, began = HornBench(int(side), 0.6, int(bits), 1), time.perf_counter()
    found = irs_torch.characterize(bench.send, bench.read, readings=int(readings), **bench.told)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{seconds:.1f} s, {peak / 2**20:.2f} GB, {bench.misplaced(found.wiring)} misplaced")


if __name__ == "__main__":
    warnings.simplefilter("ignore", irs_torch.InputWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
