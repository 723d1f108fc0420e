"""Meet the limits of a design's later stages before its first one begins."""

from irs_torch import estimators
from irs_torch.config.resolve import Settings
from irs_torch.estimators.interface import Knowledge
from irs_torch.experiments.evaluate import trials_of
from irs_torch.experiments.prepare import fixed_pattern, loss_of
from irs_torch.experiments.scores.simulate import scoring_estimator, told
from irs_torch.live.trackers.tracking import most_tracked
from irs_torch.optim.solvers import SOLVERS
from irs_torch.utils.tensors import linear_snr


def check_scoring(settings: Settings) -> None:
    """Build what would play and score a pattern of this size. Each part knows its own limit."""
    world = settings.world
    if not (settings.adaptive or trials_of(settings, world)):
        return
    W, noise = fixed_pattern("random", settings), 1 / linear_snr(world.snr_db)
    estimator = settings.estimator or scoring_estimator(world, settings.pilots)
    known = Knowledge.of(W, world, told(world, estimator, settings.pilots), noise, settings.effort)
    if settings.adaptive:
        most_tracked(known, estimator)
    estimators.build(estimator, known)


def check_methods(settings: Settings) -> None:
    """The first method meets its objective's limit at once; the others would meet theirs late."""
    for method in settings.methods[1:]:
        if method in SOLVERS:
            loss_of(settings, method)
