"""Each estimator's outage and time, the mean error at high SNR, growth, and the bounds' plot.

Usage: python benchmarks/estimators.py FIGURE.png, or textbook for the grid of cases, or all
"""

import sys
import time
from statistics import fmean
from typing import Any

import torch
from parts.common import markdown, measure
from parts.textbook import grid

import irs_torch
from irs_torch.io.files import write
from irs_torch.physics.surface import wrap
from irs_torch.plots.style import label, new_figure, render

SURFACE, TRIALS = irs_torch.Surface(1, 32), 4000
VARIANTS: dict[str, dict[str, Any]] = {
    "omp": {"estimator": "omp"},
    "nomp": {"estimator": "nomp"},
    "ml, effort 4": {"effort": 4},
    "ml, effort 40": {"effort": 40},
    "ml, default": {},
    "ml, effort 2000": {"effort": 2000},
    "ml, SNR unknown": {"snr_db": None},
    "ml, paths unknown": {"paths": None},
    "ml, both unknown": {"paths": None, "snr_db": None},
}
GROWTH = """
import sys, time, irs_torch
W = irs_torch.baseline("random")
irs_torch.evaluate(W, trials=10)
began = time.perf_counter()
irs_torch.evaluate(W, snr_db=20, trials=int(sys.argv[1]))
print(time.perf_counter() - began)
"""


def outage(W: torch.Tensor, snr_db: float, changes: dict[str, Any]) -> tuple[float, float]:
    generator = torch.Generator().manual_seed(1)
    truth = irs_torch.sample_channels(SURFACE, TRIALS, generator=generator)
    y = irs_torch.observe(W, truth, snr_db=snr_db, generator=generator)
    options: dict[str, Any] = {"paths": 3, "snr_db": snr_db, "estimator": "ml", **changes}
    began = time.perf_counter()
    error = irs_torch.estimate(y, W, **options).channel - truth.channel
    seconds = time.perf_counter() - began
    nmse = (error.norm(dim=1) / truth.channel.norm(dim=1)) ** 2
    return 100 * float((nmse > 0.1).double().mean()), 1000 * seconds / TRIALS


def one_path(W: torch.Tensor, snr_db: float) -> list[float]:
    """The angle's MSE and its conditional, hybrid and Bayesian bounds, in dB."""
    generator = torch.Generator().manual_seed(2)
    drawn = irs_torch.sample_channels(SURFACE, TRIALS, paths=1, generator=generator)
    size = drawn.gains.abs()
    truth = irs_torch.Channels(drawn.channel / size, drawn.direct, drawn.angles, drawn.gains / size)
    y = irs_torch.observe(W, truth, snr_db=snr_db, generator=generator)
    squares = (
        wrap(irs_torch.estimate(y, W, 1, snr_db, estimator="ml").angles - truth.angles) ** 2,
        irs_torch.conditional_crb(W, truth.angles, truth.gains, snr_db=snr_db).angles,
        irs_torch.hybrid_crb(W, truth.angles, snr_db=snr_db).angles,
        irs_torch.bayesian_crb(W, paths=1, snr_db=snr_db).angles,
    )
    return [float(10 * x.mean().log10()) for x in squares]


def plot_bounds(W: torch.Tensor, path: str) -> None:
    snrs = range(-15, 21, 5)
    levels = [one_path(W, snr) for snr in snrs]
    names = ("ml estimator", "conditional bound", "hybrid bound", "Bayesian bound")
    markdown(["SNR", *names], [["20 dB", *(f"{x:.2f}" for x in levels[-1])]])
    figure = new_figure(6.4, 4)
    axes = figure.subplots()
    for curve, name, style in zip(
        zip(*levels, strict=True), names, ("o", "-", "--", ":"), strict=True
    ):
        axes.plot(snrs, curve, style, label=name)
    label(axes, "SNR (dB)", "mean square angle error (dB)", "One path of unit gain; N=32, K=8, PGM")
    axes.legend()
    write(path, render(figure), overwrite=True)


def high_snr() -> None:
    """A few failed searches would rule these means, so each seed is shown."""
    runs = [
        irs_torch.compare("pgm", ["ml", "posterior"], snr_db=[20, 40], trials=2000, seed=seed).rows
        for seed in range(3)
    ]
    rows = []
    for same in zip(*runs, strict=True):
        scores = ("mean_nmse_db", "mean_bound_db", "mean_oracle_db")
        cells = (", ".join(f"{row[name]:.1f}" for row in same) for name in scores)
        rows.append([f"{same[0]['snr_db']:g}", same[0]["estimator"], *cells])
    markdown(["SNR dB", "estimator", "mean NMSE dB", "CRB", "LS told the angles"], rows)


def textbook() -> None:
    """Each case has 20 channels, and a seed of its own."""

    def row(surface: tuple[int, int], antennas: int) -> list[object]:
        cases = list(grid(surface, antennas))
        told = [x.errors(seed) for seed, x in enumerate(cases, 4000)]
        ample = [x for x in cases if x.pilots != "short random"]
        untold = [x.errors(seed, is_told=False) for seed, x in enumerate(ample, 5000)]
        figures = (
            max(x.ours - x.lmmse for x in told),
            fmean(x.ours - x.told for x in told),
            max(abs(x.bias) for x in told),
            max(x.ours - x.least_squares for x in untold),
        )
        return [irs_torch.Surface(*surface), antennas, *(f"{x:.1f}" for x in figures)]

    header = ["worst behind LMMSE", "mean behind told", "worst `error_db`", "worst behind LS"]
    sizes = ((1, 32), 1), ((1, 12), 1), ((1, 100), 1), ((4, 8), 1), ((1, 16), 4)
    markdown(["elements", "antennas", *header], (row(*x) for x in sizes))


def side_by_side() -> None:
    """Two paths off the grid and 18 random pilots, on the same channels."""
    rows = []
    for name in ("posterior", "ml", "nomp", "omp", "sbl", "anm", "lmmse", "ls"):
        began = time.perf_counter()
        found = irs_torch.compare(
            ["random"], name, pilots=18, paths=2, snr_db=[0, 20, 40], trials=200, seed=7
        ).rows
        each = (f"{x['median_nmse_db']:.1f}, {x['mean_nmse_db']:.1f}" for x in found)
        rows.append([name, *each, f"{(time.perf_counter() - began) / 0.6:.1f}"])
    markdown(["estimator", "0 dB", "20 dB", "40 dB", "ms a channel"], rows)


def main(path: str) -> None:
    patterns = [irs_torch.design(method="pgm", seed=seed).W for seed in range(3)]
    rows = []
    for name, changes in VARIANTS.items():
        shares, times = zip(*(outage(W, 20, changes) for W in patterns), strict=True)
        low = outage(patterns[0], 5, changes)[0]
        rows.append((name, ", ".join(f"{x:.1f}" for x in shares), f"{low:.1f}", sum(times) / 3))
    markdown(
        ["estimator", "outage % at 20 dB", "at 5 dB", "ms a trial", "time over nomp"],
        [[*row[:3], f"{row[3]:.2f}", f"{row[3] / rows[1][3]:.1f}"] for row in rows],
    )
    high_snr()
    runs = {trials: measure("-c", GROWTH, str(trials)) for trials in (2000, 20000)}
    markdown(
        ["trials", "seconds", "peak MB"],
        [[n, f"{float(output):.1f}", f"{memory:.0f}"] for n, (_, memory, output) in runs.items()],
    )
    plot_bounds(patterns[0], path)


if __name__ == "__main__":
    parts = {"textbook": textbook, "all": side_by_side}
    parts[sys.argv[1]]() if sys.argv[1] in parts else main(sys.argv[1])
