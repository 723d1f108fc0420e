"""The numbers behind the paper's Table I and figures, and its claims as margins in dB."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from irs_torch.experiments.designs import design
from irs_torch.losses.bounds.density import fisher_density
from irs_torch.losses.bounds.paper import bayesian_crb, hybrid_crb
from irs_torch.losses.floor import hybrid_floor
from irs_torch.physics.baselines import baseline
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface
from irs_torch.plots.panels import Lines, Panel
from irs_torch.utils.tensors import REAL, linear_snr, stream

DRAWS = 5000
PILOTS, PATHS = tuple(range(4, 33, 4)), (1, 2, 3, 4)
SNRS = tuple(range(-10, 21, 5))
BASELINES = ("on-off", "dft-first", "dft-spaced", "dft-shifted")
DESIGNS = {
    "pgm (dft-first)": {"method": "pgm", "init": "dft-first"},
    "pgm (dft-spaced)": {"method": "pgm", "init": "dft-spaced"},
    "adam": {"method": "adam"},
}
CURVES = (*BASELINES, "random", *DESIGNS)

_SURFACE = Surface(1, 32)
_PSI = torch.arange(-256, 256, dtype=REAL) / 256
_ERROR_LABEL = r"bound on E$\|\theta-\hat\theta\|^2$"
_ANGLE_LABEL = r"angle bound / E$\|\psi\|^2$"
_GAIN_LABEL = r"gain bound / E$\|\alpha\|^2$"
_TIE = "Angles: at K = N no pattern beats the DFT"
# Differences below this are within the noise of the draws.
_NOISE_DB = 0.05
_PGM = ("pgm (dft-first)", "pgm (dft-spaced)")


@cache
def pattern(name: str, pilots: int) -> Tensor:
    settings: dict[str, Any] = DESIGNS.get(name, {"method": name})
    return design(_SURFACE, pilots, **settings).W


@cache
def _hybrid(name: str, pilots: int, paths: int, snr_db: float) -> tuple[float, Tensor]:
    """The paper's normalised mean angle bound, and its gain bounds (draws, 1 + paths)."""
    angles = sector_for(_SURFACE).sample((DRAWS, 4), stream(0, "paper"))[:, :paths, 0]
    bound = hybrid_crb(pattern(name, pilots), angles, snr_db=snr_db)
    each = torch.cat([bound.direct[:, None], bound.gains], 1)
    # E|psi|^2 is L / 3, and E|alpha|^2 is L + 2 because the direct path has mean 1.
    return float(bound.angles.sum(1).mean()) / (paths / 3), 2 * each / (paths + 2)


def angle(name: str, pilots: int = 8, paths: int = 3, snr_db: float = 5) -> float:
    if name == "floor":
        return 3 * hybrid_floor(_SURFACE, sector_for(_SURFACE)) / pilots / linear_snr(snr_db)
    return _hybrid(name, pilots, paths, snr_db)[0]


def gains(name: str, pilots: int = 8, paths: int = 3, snr_db: float = 5) -> Tensor:
    return _hybrid(name, pilots, paths, snr_db)[1]


def gain(name: str, **case: Any) -> float:
    return float(gains(name, **case).sum(1).mean())


def bayesian(name: str, snr_db: float) -> float:
    """The bound on E|theta - estimate|^2 at N=8, K=4, L=2."""
    bound = bayesian_crb(baseline(name, 8, 4), paths=2, snr_db=snr_db)
    return float(bound.direct + bound.gains.sum() + bound.angles.sum())


def _density(name: str) -> Tensor:
    return fisher_density(baseline(name, 8, 4), _PSI)


def table_one() -> list[dict[str, Any]]:
    rows = []
    for name in BASELINES:
        q = _density(name)
        levels = {"max_db": q.max(), "min_db": q.min(), "mean_db": q.mean()}
        rows.append({"pattern": name} | {k: float(10 * x.log10()) for k, x in levels.items()})
    return rows


def _bayesian_panels() -> list[Panel]:
    bounds = {name: (SNRS, [bayesian(name, snr) for snr in SNRS]) for name in BASELINES}
    densities = {
        name: (_PSI.tolist(), (10 * _density(name).log10()).tolist()) for name in BASELINES
    }
    return [
        Panel("(a) Bayesian bound, all parameters", "SNR (dB)", _ERROR_LABEL, bounds),
        Panel("(b) Fisher density", r"$\psi$", "density (dB)", densities, ("linear", "linear")),
    ]


def _hybrid_panels(setting: str, values: tuple[int, ...], x_label: str) -> list[Panel]:
    def curves(bound: Callable[..., float], *names: str) -> Lines:
        return {name: (values, [bound(name, **{setting: x}) for x in values]) for name in names}

    return [
        Panel("(a) Angles", x_label, _ANGLE_LABEL, curves(angle, *CURVES, "floor")),
        Panel("(b) Gains", x_label, _GAIN_LABEL, curves(gain, *CURVES)),
    ]


def _distribution(title: str, columns: slice) -> Panel:
    shares = torch.linspace(0, 1, 201, dtype=REAL)
    curves = {x: (gains(x)[:, columns].quantile(shares).tolist(), shares.tolist()) for x in CURVES}
    return Panel(title, _GAIN_LABEL, "share of draws below", curves, ("log", "linear"))


FIGURES: dict[str, Callable[[], list[Panel]]] = {
    "bayesian": _bayesian_panels,
    "hybrid_snr": lambda: [
        *_hybrid_panels("snr_db", SNRS, "SNR (dB)"),
        _distribution("(c) Direct path's gain, 5 dB", slice(1)),
        _distribution("(d) Reflected paths' gains, 5 dB", slice(1, None)),
    ],
    "hybrid_pilots": lambda: _hybrid_panels("pilots", PILOTS, "pilots $K$"),
    "hybrid_paths": lambda: _hybrid_panels("paths", PATHS, "paths $L$"),
}


def _db(worse: float, better: float) -> float:
    return 10 * math.log10(worse / better)


def _pgm_lead(score: Callable[..., float], **case: int) -> float:
    """The worse PGM design against the best of the paper's baselines."""
    return _db(min(score(n, **case) for n in BASELINES), max(score(n, **case) for n in _PGM))


def claims() -> list[dict[str, Any]]:
    """Where a claim covers several cases, its margin is the smallest."""
    tails = {n: float(gains(n)[:, 1:].quantile(0.99)) for n in BASELINES}
    margins = {
        "Bayesian: on-off is worse than DFT columns at every SNR": min(
            _db(bayesian("on-off", snr), bayesian("dft-first", snr)) for snr in SNRS
        ),
        "Bayesian: the phase shift improves equi-spaced columns at every SNR": min(
            _db(bayesian("dft-spaced", snr), bayesian("dft-shifted", snr)) for snr in SNRS
        ),
        "Angles: equi-spaced columns beat on-off and the first columns": _db(
            min(angle("on-off"), angle("dft-first")), angle("dft-spaced")
        ),
        "Angles: PGM beats equi-spaced columns": _pgm_lead(angle),
        "Gains: the first columns are much worse than equi-spaced ones": _db(
            gain("dft-first"), gain("dft-spaced")
        ),
        "Gains: the first columns have the heavier tail (99th percentile)": _db(
            tails["dft-first"], tails["dft-spaced"]
        ),
        _TIE: _db(min(angle(n, pilots=32) for n in CURVES), angle("dft-first", pilots=32)),
        "Angles: PGM beats every baseline of the paper at every K < N": min(
            _pgm_lead(angle, pilots=k) for k in PILOTS[:-1]
        ),
        "Gains: PGM beats every baseline of the paper at every K < N": min(
            _pgm_lead(gain, pilots=k) for k in PILOTS[:-1]
        ),
        "Angles: PGM's plotted bound grows from L = 1 to 4": min(
            _db(angle(n, paths=4), angle(n, paths=1)) for n in _PGM
        ),
        "Gains: PGM's plotted bound grows from L = 1 to 4": min(
            _db(gain(n, paths=4), gain(n, paths=1)) for n in _PGM
        ),
        "Angles: PGM beats every baseline of the paper at every L": min(
            _pgm_lead(angle, paths=paths) for paths in PATHS
        ),
        "Gains: PGM beats every baseline of the paper at every L": min(
            _pgm_lead(gain, paths=paths) for paths in PATHS
        ),
    }
    return [
        {"claim": c, "margin_db": m, "confirmed": m > (-_NOISE_DB if c == _TIE else _NOISE_DB)}
        for c, m in margins.items()
    ]
