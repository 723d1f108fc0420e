"""Channel estimators behind one interface."""

from collections.abc import Callable

from irs_torch.estimators.interface import Estimator, Knowledge
from irs_torch.estimators.linear import LeastSquares, Lmmse, Mixture
from irs_torch.estimators.sparse import MatchingPursuit, MaximumLikelihood, NewtonisedPursuit

ESTIMATORS: dict[str, Callable[[Knowledge], Estimator]] = {
    "ml": MaximumLikelihood,
    "nomp": NewtonisedPursuit,
    "omp": MatchingPursuit,
    "ls": LeastSquares,
    "lmmse": Lmmse,
    "mixture": Mixture,
}
