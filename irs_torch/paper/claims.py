"""The paper's numerical claims, each turned into a margin in dB."""

import math
from typing import Any

from irs_torch.paper.figures import BASELINES, CURVES, PILOTS, SNRS, bayesian, gain_bound, hybrid

_TIE = "Angles: at K = N no pattern beats the DFT"
# Differences below this are within the noise of the draws.
_NOISE_DB = 0.05
_PGM = ("pgm (dft-first)", "pgm (dft-spaced)")


def _db(worse: float, better: float) -> float:
    return 10 * math.log10(worse / better)


def _angle(name: str, **case: int) -> float:
    return hybrid(name, **case)[0]


def _pgm_lead(score: Any, **case: int) -> float:
    """The worse PGM design against the best of the paper's baselines."""
    return _db(min(score(n, **case) for n in BASELINES), max(score(n, **case) for n in _PGM))


def claims() -> list[dict[str, Any]]:
    """Where a claim covers several cases, its margin is the smallest."""
    orders = range(1, 5)
    tails = {n: float(hybrid(n)[1][:, 1:].quantile(0.99)) for n in BASELINES}
    margins = {
        "Bayesian: on-off is worse than DFT columns at every SNR": min(
            _db(bayesian("on-off", snr), bayesian("dft-first", snr)) for snr in SNRS
        ),
        "Bayesian: the phase shift improves equi-spaced columns at every SNR": min(
            _db(bayesian("dft-spaced", snr), bayesian("dft-shifted", snr)) for snr in SNRS
        ),
        "Angles: equi-spaced columns beat on-off and the first columns": _db(
            min(_angle("on-off"), _angle("dft-first")), _angle("dft-spaced")
        ),
        "Angles: PGM beats equi-spaced columns": _pgm_lead(_angle),
        "Gains: the first columns are much worse than equi-spaced ones": _db(
            gain_bound("dft-first"), gain_bound("dft-spaced")
        ),
        "Gains: the first columns have the heavier tail (99th percentile)": _db(
            tails["dft-first"], tails["dft-spaced"]
        ),
        _TIE: _db(min(_angle(n, pilots=32) for n in CURVES), _angle("dft-first", pilots=32)),
        "Angles: PGM beats every baseline of the paper at every K < N": min(
            _pgm_lead(_angle, pilots=k) for k in PILOTS[:-1]
        ),
        "Gains: PGM beats every baseline of the paper at every K < N": min(
            _pgm_lead(gain_bound, pilots=k) for k in PILOTS[:-1]
        ),
        "Angles: PGM's plotted bound grows from L = 1 to 4": min(
            _db(_angle(n, paths=4), _angle(n, paths=1)) for n in _PGM
        ),
        "Gains: PGM's plotted bound grows from L = 1 to 4": min(
            _db(gain_bound(n, paths=4), gain_bound(n, paths=1)) for n in _PGM
        ),
        "Angles: PGM beats every baseline of the paper at every L": min(
            _pgm_lead(_angle, paths=paths) for paths in orders
        ),
        "Gains: PGM beats every baseline of the paper at every L": min(
            _pgm_lead(gain_bound, paths=paths) for paths in orders
        ),
    }
    return [
        {"claim": c, "margin_db": m, "confirmed": m > (-_NOISE_DB if c == _TIE else _NOISE_DB)}
        for c, m in margins.items()
    ]
