"""Time to 1.0001 x floor from one start: our solvers beside pymanopt's conjugate gradient.

Each case runs in a process of its own, so that its peak memory can be read.

Usage: python benchmarks/speed.py [commands|starts]
"commands" times whole runs instead, and "starts" many starts at once.
"""

import math
import resource
import statistics
import sys
import time
import timeit
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pymanopt
import torch
from parts import commands
from parts.common import markdown, measure

from irs_torch import HybridLoss, Surface, baseline, design
from irs_torch.losses.floor import hybrid_floor
from irs_torch.optim.run import Options
from irs_torch.optim.solvers import SOLVERS
from irs_torch.physics.sector import sector_for

SIZES = ((32, 8), (256, 32), (1024, 64), (4096, 128))
PEERS = ("pymanopt, FFT", "pymanopt, dense")
TARGET = 1.0001


class Reached(Exception):
    """Stops pymanopt at the first cost that meets the target."""


def ours(name: str, loss: HybridLoss, start: torch.Tensor, floor: float) -> None:
    run = SOLVERS[name](loss, start, Options(tolerance=0, max_steps=10_000))
    while not run.steps or run.histories[0][-1] > TARGET * floor:
        assert run.stop is None
        run.step()


def fft_cost(loss: HybridLoss, shape: torch.Size) -> tuple[Callable, Callable]:
    """Our loss, given W in the memory order that suits it best."""

    def cost(x: np.ndarray) -> float:
        return float(loss(torch.from_numpy(x).view(shape[::-1]).T))

    def gradient(x: np.ndarray) -> np.ndarray:
        flat = torch.from_numpy(x).requires_grad_()
        return torch.autograd.grad(loss(flat.view(shape[::-1]).T), flat)[0].numpy()

    return cost, gradient


def dense_cost(loss: HybridLoss, shape: torch.Size) -> tuple[Callable, Callable]:
    m = np.arange(shape[0])[:, None]
    slopes = math.pi * m * np.exp(-1j * math.pi * m * loss.grid.points()[:, 0].numpy())

    def cost(x: np.ndarray) -> float:
        return float(np.mean(0.5 / (abs(x.reshape(shape[::-1]) @ slopes) ** 2).sum(0)))

    def gradient(x: np.ndarray) -> np.ndarray:
        b = x.reshape(shape[::-1]) @ slopes
        weights = -b / (abs(b) ** 2).sum(0) ** 2 / b.shape[1]
        return np.asarray((weights.conj() @ slopes.T).conj().ravel())

    return cost, gradient


def peer(pair: tuple[Callable, Callable], start: torch.Tensor, floor: float) -> None:
    manifold = pymanopt.manifolds.ComplexCircle(start.numel())

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        if (ratio := pair[0](x) / floor) <= TARGET:
            raise Reached
        return float(ratio)

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray) -> np.ndarray:
        return np.asarray(pair[1](x) / floor)

    solver = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=0)
    with suppress(Reached):
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        solver.run(problem, initial_point=start.T.flatten().numpy())
        sys.exit("error: pymanopt stopped short of the target")


def one_case(name: str, elements: int, pilots: int) -> None:
    surface = Surface(1, elements)
    loss, start = HybridLoss(surface, look_angles=2 * elements), baseline("random", surface, pilots)
    floor = hybrid_floor(surface, sector_for(surface)) / pilots
    # The first optimiser makes torch import its compiler; keep that out of the memory figure.
    torch.optim.SGD([torch.zeros(1)])
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pair = (dense_cost if name == PEERS[1] else fft_cost)(loss, start.shape)
    times: list[float] = []
    while len(times) < 2 or (sum(times) < 3 and len(times) < 30):
        began = time.perf_counter()
        if name in SOLVERS:
            ours(name, loss, start, floor)
        else:
            peer(pair, start, floor)
        times.append(time.perf_counter() - began)
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - idle
    print(statistics.median(times[1:]), used / 1024)


def many_starts() -> None:
    """The peer runs until it is as near the floor as PGM's worst start ends, or to TARGET."""
    surface, rows = Surface(1, 32), []
    loss, floor = HybridLoss(surface), hybrid_floor(surface, sector_for(surface)) / 8
    starts = [baseline("random", seed=seed) for seed in range(100)]
    pair = dense_cost(loss, starts[0].shape)

    worst = max(float(x[0, -1]) for x in design(method="pgm", restarts=100).starts)

    def peers(end: float) -> None:
        for start in starts:
            peer(pair, start, end / TARGET)

    runs: dict[str, Callable[[], object]] = {
        "pgm, 1 start": lambda: design(method="pgm"),
        "pgm, 100 starts": lambda: design(method="pgm", restarts=100),
        "adam, 1 start": lambda: design(method="adam"),
        "adam, 100 starts": lambda: design(method="adam", restarts=100),
        "pymanopt, dense, 100 starts": lambda: peers(worst),
        "pgm, 100 starts of 5 steps": lambda: design(method="pgm", restarts=100, max_steps=5),
        "pymanopt, dense, 100 starts to 1.0001 x floor": lambda: peers(TARGET * floor),
    }
    for name, run in runs.items():
        rows.append(
            [name, f"{1000 * statistics.median(timeit.repeat(run, number=1, repeat=7)):.1f}"]
        )
    markdown(["32x8", "ms"], rows)


def main() -> None:
    rows = []
    for elements, pilots in SIZES:
        # The dense cost would take minutes on the largest pattern.
        names = [*SOLVERS, *PEERS[: 1 if elements > 1024 else 2]]
        found = {
            name: [float(x) for x in measure(__file__, name, str(elements), str(pilots))[2].split()]
            for name in names
        }
        best = min(found[name][0] for name in SOLVERS)
        cells = {name: f"{1000 * t:.1f} ms, {mb:.0f} MB" for name, (t, mb) in found.items()}
        ratios = (f"{found[p][0] / best:.1f}" if p in found else "-" for p in PEERS)
        times = (cells.get(name, "-") for name in (*SOLVERS, *PEERS))
        rows.append([f"{elements}x{pilots}", *times, *ratios])
    markdown(["N x K", *SOLVERS, *PEERS, "FFT peer / our best", "dense peer / our best"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["commands"]:
        commands.main()
    elif sys.argv[1:] == ["starts"]:
        many_starts()
    elif len(sys.argv) > 1:
        one_case(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
