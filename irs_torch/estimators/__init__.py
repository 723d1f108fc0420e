"""Channel estimators. ``build`` makes one from a ``Problem``; it maps readings to a ``Fit``.

``coherent`` takes complex readings, and has the default for them. ``power`` finds paths behind
amplitudes, and ``amplitudes`` adds scatter to those. Both run the beam of ``search`` on a
``dictionary``, and refine by ``gauss_newton``. ``cell`` fits a product of two hops, and ``learned``
uses a prior from examples. ``decisions`` scores a posterior's draws, and ``trust`` tests a fit
against noise. ``calibration`` fits the elements' own factors, and ``own`` wraps a user's function.
"""

from functools import lru_cache, partial

from torch import Tensor

from irs_torch.estimators.amplitudes.estimator import Phaseless
from irs_torch.estimators.cell.single import for_link
from irs_torch.estimators.coherent.linear import LeastSquares, Lmmse
from irs_torch.estimators.coherent.paths import (
    MatchingPursuit,
    MaximumLikelihood,
    NewtonisedPursuit,
)
from irs_torch.estimators.coherent.posterior import PathsAndScatter
from irs_torch.estimators.coherent.sparse import AtomicNorm, SparseBayes
from irs_torch.estimators.interface import Estimator, Inferred, Problem
from irs_torch.estimators.learned import LearnedMixture, Mixture, learned_for_link
from irs_torch.estimators.own import Choice, Own, OwnEstimator
from irs_torch.estimators.power.paths import PowerLikelihood
from irs_torch.estimators.rows import EachAlone, Kind, WithGaps
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.errors import choice

# By the receiver's domain, then by name.
ESTIMATORS: dict[str, dict[str, Kind]] = {
    "complex": {
        "posterior": PathsAndScatter,
        "ml": MaximumLikelihood,
        "nomp": NewtonisedPursuit,
        "omp": MatchingPursuit,
        "sbl": SparseBayes,
        "anm": AtomicNorm,
        "ls": LeastSquares,
        "lmmse": Lmmse,
        "mixture": Mixture,
        "learned": LearnedMixture,
    },
    "amplitude": {"posterior": Phaseless, "ml": PowerLikelihood},
}
# What takes an estimator's place where rows share their paths.
_SHARED: dict[Kind, Kind] = {
    PathsAndScatter: for_link,
    LearnedMixture: learned_for_link,
}


def suiting(receiver: Receiver) -> dict[str, Kind]:
    """The estimators for this receiver. Objectives and trackers are chosen by these."""
    return ESTIMATORS[receiver.domain]


def kind_of(name: Choice, receiver: Receiver) -> Kind:
    if isinstance(name, Own):
        return partial(OwnEstimator, own=name)
    table = suiting(receiver)
    return table[choice(f"with a {receiver.name} receiver, estimator", name, table)]


def is_model_free(name: Choice) -> bool:
    """Whether it is linear, or the user's own: it reports no paths, and gradients pass through."""
    return isinstance(name, Own) or name in ("ls", "lmmse", "mixture")


def afresh(name: Choice, known: Problem) -> Estimator:
    kind = kind_of(name, known.receiver)
    kind = _SHARED.get(kind, kind) if known.link else kind
    # These take lost readings as they are.
    if name == "posterior" or isinstance(name, Own) or kind is PowerLikelihood:
        return kind(known)
    return (EachAlone if known.link and is_model_free(name) else WithGaps)(known, kind)


def inferred(
    known: Problem,
    y: Tensor,
    earlier: Inferred | None = None,
    searches: bool = True,
    fields: Tensor | None = None,
) -> Inferred:
    """The default estimator's fit of one row of readings (pilots,).

    Amplitudes start from an ``earlier`` fit, whose phases are hard to find again, and need a search
    for paths only if asked. ``fields`` (hypotheses, pilots) are what its ``gaussians`` now expect.
    """
    if kind_of("posterior", known.receiver) is PathsAndScatter:
        return PathsAndScatter(known).fitted(y[None])
    found = Phaseless(known).fitted(y[None], earlier, searches, fields)
    # The search's tables are most of a fit's memory, and callers keep several fits.
    del found.model.search
    return found


# A live loop calls again and again with one pattern, and its tables are most of one call's cost.
build = lru_cache(maxsize=4)(afresh)
