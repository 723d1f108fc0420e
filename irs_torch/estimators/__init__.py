"""Channel estimators behind one interface."""

from collections.abc import Callable
from functools import lru_cache

from irs_torch.core.errors import choice
from irs_torch.estimators.interface import Estimator, Knowledge
from irs_torch.estimators.learned import LearnedMixture
from irs_torch.estimators.linear import LeastSquares, Lmmse, Mixture
from irs_torch.estimators.power import PowerLikelihood
from irs_torch.estimators.sparse import MatchingPursuit, MaximumLikelihood, NewtonisedPursuit

# By the receiver's domain, then by name.
ESTIMATORS: dict[str, dict[str, Callable[[Knowledge], Estimator]]] = {
    "complex": {
        "ml": MaximumLikelihood,
        "nomp": NewtonisedPursuit,
        "omp": MatchingPursuit,
        "ls": LeastSquares,
        "lmmse": Lmmse,
        "mixture": Mixture,
        "learned": LearnedMixture,
    },
    "amplitude": {"ml": PowerLikelihood},
}
NAMES = tuple(dict.fromkeys(name for table in ESTIMATORS.values() for name in table))


# A live loop calls again and again with one pattern, and its tables are most of one call's cost.
@lru_cache(maxsize=2)
def build(name: str, known: Knowledge) -> Estimator:
    table = ESTIMATORS[known.receiver.domain]
    return table[choice(f"with a {known.receiver.name} receiver, estimator", name, table)](known)
